// Usage: node --no-node-snapshot isolate.js PATH. For each number on stdin, this calls the job that many times, each in
// a fresh V8 isolate with V8's code cache, and prints the microseconds.

import ivm from "isolated-vm";
import assert from "node:assert";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";

const source = readFileSync(`${process.argv[2]}.js`, "utf8");
const { input, output } = JSON.parse(readFileSync(`${process.argv[2]}.json`, "utf8"));
const json = JSON.stringify(input);
const { cachedData } = Object(new ivm.Isolate().compileScriptSync(source, { produceCachedData: true }));

async function timeCall() {
  const start = performance.now();
  const isolate = new ivm.Isolate({ memoryLimit: 64 });
  const context = isolate.createContextSync();
  isolate.compileScriptSync(source, { cachedData }).runSync(context);
  const call = context.global.getSync("call", { reference: true });
  const answer = await call.applySync(undefined, [json], { result: { promise: true } });
  isolate.dispose();
  const microseconds = (performance.now() - start) * 1000;
  assert.equal(answer, JSON.stringify(output));
  return microseconds;
}

for await (const count of createInterface({ input: process.stdin })) {
  const times = [];
  while (times.length < Number(count)) times.push(await timeCall());
  console.log(JSON.stringify(times));
}
