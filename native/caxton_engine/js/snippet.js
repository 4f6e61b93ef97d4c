// A snippet's globals, and the rule for what its value is.

import { context } from "./context.js";
import { defineGlobal, lazy } from "./lazy.js";

/**
 * What `quickjs/patches/14-snippets.patch` knows of a snippet that has run. It `acts` if its top level has an
 * expression or a `return`. `value` is what it returned, or else its last expression.
 * @typedef {{ acts?: true, returns?: true, value: any, defined: Record<string, any>, used: Record<string, true> }} Outcome
 */

const module = { exports: Object({}) };

/** @type {(_: object, name: string | symbol) => unknown} */
function tool(_, name) {
  if (typeof name === "symbol" || name === "then" || name === "toJSON") return undefined;
  return (/** @type {unknown} */ args) => context.tools.call(name, args);
}

const globals = {
  ctx: context,
  tools: new Proxy({}, { get: tool }),
  module,
  exports: module.exports,
  require: (/** @type {string} */ name) => lazy("commonjs").require(name),
  process: {
    get env() {
      return context.env;
    },
    versions: {},
  },
};

/** @param {unknown} input */
export function beginSnippet(input) {
  for (const name in globals) defineGlobal(name, Object(globals)[name]);
  defineGlobal("input", input);
}

/** @type {(outcome: Outcome, exported: Record<string, any>, input: unknown) => unknown} */
export function finishSnippet(outcome, exported, input) {
  const value = choose(outcome, exported);
  return typeof value === "function" ? value(input, context) : value;
}

/** @type {(outcome: Outcome, exported: Record<string, any>) => unknown} */
function choose({ acts, returns, value, defined, used }, exported) {
  if (returns && value !== undefined) return value;
  if ("default" in exported) return entryOf(exported.default);
  const common = module.exports;
  const assigned = common !== globals.exports;
  // The value of an assignment to `exports` is a function or the object itself, and is no result.
  if (value !== undefined && value !== common && !Object.values(Object(common)).includes(value)) return value;
  if (assigned || Object.keys(common).length > 0) return entryOf(common);

  const chosen = pick(Object.entries(exported));
  if (chosen || acts) return chosen;
  const all = Object.entries(defined);
  return pick(all.length === 1 ? all : all.filter(([name]) => !used[name]));
}

/** @type {(exported: any) => unknown} An object that holds a function stands for it, as `{ handler }` does. */
const entryOf = (exported) =>
  (Object.getPrototypeOf(exported ?? 0) === Object.prototype && pick(Object.entries(exported))) || exported;

/** @type {(entries: [string, unknown][]) => unknown} */
function pick(entries) {
  const functions = entries.filter(([, value]) => typeof value === "function" && !/^class\b/.test(`${value}`));
  const usual = functions.filter(([name]) => ["default", "handler", "main", "run"].includes(name));
  if (functions.length <= 1 || usual.length === 1) return (usual[0] ?? functions[0])?.[1];
  const names = functions.map(([name]) => name).join(", ");
  throw new TypeError(`the snippet has several functions (${names}) and calls none; end it with a call of one`);
}

/**
 * Makes plain data of a built-in object, for `src/encode.rs`. What can only be a mistake is left to be refused there.
 * @type {(object: any) => unknown}
 */
export function toData(object) {
  if (object instanceof Set) return [...object];
  if (object instanceof Map) return Object.fromEntries(object);
  if (object instanceof Promise || typeof object.next === "function") return undefined;
  return [Boolean, Number, String, BigInt].some((box) => object instanceof box) ? object.valueOf() : { ...object };
}
