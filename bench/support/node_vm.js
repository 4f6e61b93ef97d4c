// Times a JSON echo in a fresh `vm` context, which is no sandbox. The script is compiled once.
// Each line of its input is a number of calls, and it answers with their times in microseconds.

import { createInterface } from "node:readline";
import { Script } from "node:vm";

const input = process.argv[2];
const echo = new Script("JSON.stringify(JSON.parse(input))");

function time() {
  const start = performance.now();
  if (echo.runInNewContext({ input }) !== input) throw new Error("the echo is wrong");
  return (performance.now() - start) * 1000;
}

for await (const count of createInterface(process.stdin))
  console.log(JSON.stringify(Array.from({ length: Number(count) }, time)));
