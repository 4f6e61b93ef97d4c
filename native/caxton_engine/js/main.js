// The engine's entry: sets up the globals, and exports what `src/call.rs` calls.

import { adoptProgram, forgetTurn } from "./agent.js";
import { asBytes } from "./bytes.js";
import "./caxton.js";
import { structuredClone } from "./clone.js";
import { console, reopenLog } from "./console.js";
import { forgetContext } from "./context.js";
import { crypto } from "./crypto.js";
import { TextDecoder, TextEncoder } from "./encoding.js";
import host from "./host.js";
import { hasReadInput, Javy, openStreams } from "./javy.js";
import { CryptoKey } from "./keys.js";
import { defineGlobal, lazy } from "./lazy.js";
import "./locale.js";
import { carryTimers, clearTimeout, emptyLoop, performance, setInterval, setTimeout } from "./loop.js";
import { URL, URLSearchParams } from "./url.js";

export { endTurn, turn } from "./agent.js";
export { blankMessage } from "./message.js";
export { context } from "./context.js";
export { allowsRetry, describe } from "./errors.js";
export { throwUnhandled, tick, trackRejection } from "./loop.js";
export { beginSnippet, finishSnippet, toData } from "./snippet.js";

const globals = {
  clearInterval: clearTimeout,
  clearTimeout,
  console,
  crypto,
  CryptoKey,
  Javy,
  performance,
  self: globalThis,
  setInterval,
  setTimeout,
  structuredClone,
  TextDecoder,
  TextEncoder,
  URL,
  URLSearchParams,
};
for (const [name, value] of Object.entries(globals)) defineGlobal(name, value);

/**
 * QuickJS makes each built-in function when it is first read. Reading them all
 * now puts them in the snapshot, and spares every call the work.
 * @param {unknown} value
 * @param {Set<unknown>} seen
 */
function warm(value, seen) {
  if (Object(value) !== value || seen.has(value)) return;
  seen.add(value);
  for (const key of Reflect.ownKeys(Object(value))) warm(Object.getOwnPropertyDescriptor(value, key)?.value, seen);
  warm(Object.getPrototypeOf(value), seen);
}
warm([globalThis, [].values(), new Map().entries(), new Set().values()], new Set());

let hasFetch = false;

/** Defines `fetch`, for a call that has been granted it. Kept globals have it from their first turn on. */
export function grantFetch() {
  /** @type {(input: unknown, init?: unknown) => Promise<unknown>} */
  const fetch = (input, init) => lazy("fetch").fetch(input, init);
  if (!hasFetch) defineGlobal("fetch", fetch);
  hasFetch = true;
}

/** Forgets the present call, so that its memory can be the start of another. */
export function reset() {
  emptyLoop();
  forgetContext();
  forgetTurn();
  reopenLog();
}

/**
 * @param {Record<string, any>} exports
 * @param {string[]} entryPoints
 * @returns {string[]}
 */
export function loaded(exports, entryPoints) {
  adoptProgram(exports, entryPoints);
  openStreams(entryPoints.length === 0);
  carryTimers();
  forgetContext();
  reopenLog();
  return entryPoints;
}

/**
 * A script that did nothing but export a function was meant to be called.
 * @param {Record<string, unknown>} exports
 */
export function explainSilence(exports) {
  const name = Object.keys(exports).find((key) => typeof exports[key] === "function");
  if (name === undefined || hasReadInput()) return;
  throw new TypeError(
    `the module has no default export, so nothing has called ${name}; add \`export default ${name}\``,
  );
}

/** @param {PromiseLike<unknown>} thenable */
export const adopt = async (thenable) => thenable;

/** @param {unknown} output */
export function writeRaw(output) {
  if (output === undefined || output === null) return;
  const bytes = typeof output === "string" ? new TextEncoder().encode(output) : asBytes(output);
  host.writeBytes(bytes ?? host.invalidOutput("with encoding: :raw, the output must be a Uint8Array or a string"));
}
