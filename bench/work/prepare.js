// Usage: node prepare.js FOLDER. Prints the jobs' names, and writes three files for each: NAME.mjs for Caxton,
// NAME.js for the rivals, and NAME.json with the input and Node's output.

import { buildSync } from "esbuild";
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { inputs } from "./inputs.js";

// The rivals lack what some libraries look for. They take JSON in and give JSON out, as a host would have them do.
const BEFORE = `globalThis.self = globalThis;
globalThis.performance ??= { now: Date.now };
globalThis.TextEncoder ??= class { encode(text) { return text; } };`;
const AFTER = `async function call(json) { return (globalThis.answer = JSON.stringify(await job.default(JSON.parse(json)))); }`;

for (const [name, input] of Object.entries(inputs)) {
  const source = new URL(`jobs/${name}.js`, import.meta.url);
  const path = `${process.argv[2]}/${name}`;
  const bundle = { entryPoints: [fileURLToPath(source)], bundle: true, target: "es2022" };
  buildSync({ ...bundle, format: "esm", outfile: `${path}.mjs` });
  buildSync({ ...bundle, globalName: "job", banner: { js: BEFORE }, footer: { js: AFTER }, outfile: `${path}.js` });

  const job = await import(source.href);
  writeFileSync(`${path}.json`, JSON.stringify({ input, output: await job.default(structuredClone(input)) }));
  console.log(name);
}
