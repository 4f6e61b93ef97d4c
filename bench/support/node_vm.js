// Times a JSON echo in a fresh `vm` context, which is no sandbox. The script is compiled once.

import { Script } from "node:vm";

const [input, count] = [process.argv[2], Number(process.argv[3])];
const echo = new Script("JSON.stringify(JSON.parse(input))");
const times = [];
for (let call = -count / 10; call < count; call++) {
  const start = performance.now();
  if (echo.runInNewContext({ input }) !== input) throw new Error("the echo is wrong");
  if (call >= 0) times.push((performance.now() - start) * 1000);
}
console.log(JSON.stringify(times));
