"""Agents for Caxton: subclass `Agent`, and end `app.py` with `WitWorld = caxton.export(YourAgent())`."""

import json
import random
import traceback
from dataclasses import dataclass, field
from typing import Any

# componentize-py generates these two while it builds.
from componentize_py_types import Err  # type: ignore[import-not-found]
from wit_world.imports import host  # type: ignore[import-not-found]


class HostError(Exception):
    """A request that failed. `code` is a reason such as `timeout` or `unknown_receiver`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class NoRetry(Exception):
    """Fails the turn with no further attempt. So does any exception whose `retry` is False."""

    retry = False


@dataclass(frozen=True)
class Message:
    id: str
    performative: str
    sender: str
    receiver: str
    timestamp: str
    content: Any = None
    conversation_id: str | None = None
    reply_with: str | None = None
    in_reply_to: str | None = None
    reply_to: str | list[str] | None = None
    reply_by: str | None = None
    protocol: str | None = None
    ontology: str | None = None
    language: str | None = None
    encoding: str | None = None
    params: dict[str, Any] = field(default_factory=dict)


class Context:
    """What a turn can do. Methods that return nothing take effect when the turn commits, and the others at once."""

    def __init__(self) -> None:
        details = self.request("context")
        self.name: str = details["name"]
        self.env: dict[str, str] = details["env"]
        # Which try of this message or timer the turn is, from 1.
        self.attempt: int = details.get("attempt", 1)
        self.state: Any = self.request("state")

    def request(self, *request: Any) -> Any:
        """Any request or effect of the ABI, such as `("store", "retrieve", key)`."""
        try:
            return json.loads(host.call(json.dumps(request, allow_nan=False, ensure_ascii=False)))
        except Err as error:
            raise HostError(*json.loads(error.value)[:2]) from None

    def send(self, to: Any, **fields: Any) -> None:
        self.request("send", to, fields)

    def reply(self, performative: str, content: Any = None) -> None:
        self.request("reply", performative, content)

    def publish(self, topic: str, content: Any = None) -> None:
        self.request("publish", topic, content)

    def subscribe(self, topic: str) -> None:
        self.request("subscribe", topic)

    def unsubscribe(self, topic: str) -> None:
        self.request("unsubscribe", topic)

    def advertise(self, capability: str | dict[str, Any]) -> None:
        self.request("advertise", capability)

    def set_timer(self, name: str, *, after: float | None = None, every: float | None = None) -> None:
        """In milliseconds."""
        self.request("setTimer", name, {"after": after, "every": every})

    def cancel_timer(self, name: str) -> None:
        self.request("cancelTimer", name)

    def stop(self) -> None:
        self.request("stop")

    def ask(self, to: Any, *, timeout: int = 5000, **fields: Any) -> Message:
        return Message(**self.request("ask", to, fields, {"timeout": timeout}))

    def find(self, capability: str) -> list[str]:
        return list(self.request("find", capability))

    def store(self, key: str, value: Any, *, ttl: int | None = None) -> None:
        """In the agent's own keys of its platform's store."""
        self.request("store", "store", key, value, {"ttl": ttl})

    def retrieve(self, key: str) -> Any:
        return self.request("store", "retrieve", key)

    def tool(self, name: str, args: Any = None) -> Any:
        return self.request("tool", name, args)


class Agent:
    """An exception fails the turn, and nothing of it commits. Only `ctx.state` outlives a turn."""

    def on_message(self, message: Message, ctx: Context) -> Any:
        """Returns the content of the reply, or None for no reply."""
        ctx.request("unhandled")

    def on_timer(self, name: str, ctx: Context) -> None:
        """Runs when a timer is due."""

    def init(self, ctx: Context) -> None:
        """Runs when the agent starts."""

    def migrate(self, ctx: Context) -> None:
        """Runs when this code replaces other code, and finds that code's state."""

    def shutdown(self, ctx: Context) -> None:
        """Runs when the agent stops."""

    def before_move(self, node: str, ctx: Context) -> None:
        """An exception keeps the agent where it is."""

    def after_move(self, node: str, ctx: Context) -> None:
        """`node` is the old one if the move failed."""

    def before_clone(self, copy: str, ctx: Context) -> None:
        """Runs in the original."""

    def after_clone(self, original: str, ctx: Context) -> None:
        """Runs in the copy."""


def export(agent: Agent) -> type:
    """Gives the class that componentize-py looks for."""

    class WitWorld:
        def turn(self) -> None:
            # The generator's state was frozen when the component was built.
            random.seed(random.SystemRandom().getrandbits(128))
            ctx = Context()
            try:
                _dispatch(agent, ctx.request("event"), ctx)
                ctx.request("setState", ctx.state)
            except Exception as error:  # noqa: BLE001
                frames = traceback.walk_tb(error.__traceback__)
                stack = [f"    at {frame.f_code.co_name} ({frame.f_code.co_filename}:{line})" for frame, line in frames]
                options = {"retry": getattr(error, "retry", True) is not False}
                ctx.request("fail", f"{type(error).__name__}: {error}", "\n".join(reversed(stack)), options)

    return WitWorld


def _dispatch(agent: Agent, event: dict[str, Any], ctx: Context) -> None:
    named = {
        "timer": agent.on_timer,
        "beforeMove": agent.before_move,
        "afterMove": agent.after_move,
        "beforeClone": agent.before_clone,
        "afterClone": agent.after_clone,
    }
    if event["name"] == "message":
        content = agent.on_message(Message(**event["argument"]), ctx)
        if content is not None:
            ctx.request("return", content)
    elif event["name"] in named:
        named[event["name"]](event["argument"], ctx)
    elif event["name"] in ("init", "migrate", "shutdown"):
        getattr(agent, event["name"])(ctx)
