"""Usage: python native.py PATH. For each number on stdin, this calls the job that many times in one native QuickJS
context, which stays warm and isolates nothing, and prints the microseconds."""

import json
import sys
import time
from pathlib import Path

import quickjs  # type: ignore[import-not-found]


def main(path: str) -> None:
    sample = json.loads(Path(f"{path}.json").read_text())
    context = quickjs.Context()
    context.set("json", json.dumps(sample["input"], separators=(",", ":")))
    call = context.eval(Path(f"{path}.js").read_text() + "; () => void call(json)")

    def time_call() -> float:
        start = time.perf_counter()
        call()
        while context.execute_pending_job():
            pass
        return (time.perf_counter() - start) * 1e6

    for count in sys.stdin:
        times = [time_call() for _ in range(int(count))]
        assert json.loads(context.get("answer")) == sample["output"]
        print(json.dumps(times), flush=True)


main(sys.argv[1])
