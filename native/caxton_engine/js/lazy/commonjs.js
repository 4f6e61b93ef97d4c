// `require`, and shared modules that are written as CommonJS or UMD.

import host from "../host.js";

/** @type {Map<string, { exports: any }>} The shared modules that are CommonJS. */
const modules = new Map();
/** @type {Map<string, object>} */
const namespaces = new Map();

/** @type {(name: string) => any} */
export function require(name) {
  if (!namespaces.has(name) && !modules.has(name)) namespaces.set(name, host.load(`${name}`, false));
  if (modules.has(name)) return modules.get(name)?.exports;
  const namespace = Object(namespaces.get(name));
  return Object.keys(namespace).join() === "default" ? namespace.default : namespace;
}

/**
 * Runs a CommonJS module, and returns the source of an ES module that has its exports.
 * @type {(name: string, text: string) => string}
 */
export function asModule(name, text) {
  const module = { exports: Object({}) };
  modules.set(name, module);
  const process = { env: { NODE_ENV: "production" } };
  const run = new Function("module", "exports", "require", "global", "process", text.replace(/^#!/, "//"));
  run.call(module.exports, module, module.exports, require, globalThis, process);

  const keys = Object.keys(Object(module.exports)).filter((key) => key !== "default");
  const named = keys.map(
    (key, n) => `const v${n} = all[${JSON.stringify(key)}]; export { v${n} as ${JSON.stringify(key)} };`,
  );
  return `import { commonjsExports } from "caxton:commonjs"; const all = commonjsExports(${JSON.stringify(name)});
    export default all?.__esModule && "default" in all ? all.default : all; ${named.join("")}`;
}

/** @type {(name: string) => unknown} */
export const commonjsExports = (name) => modules.get(name)?.exports;
