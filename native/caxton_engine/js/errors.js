// What the host is told about an exception that nothing caught.

import { inspect } from "./inspect.js";

const BUNDLE = "bundle the library into the source, for example with `esbuild --bundle --format=esm`";
const TOOL =
  "guests have no sockets; use `fetch` if it is granted, or have the host offer a tool, and use `await ctx.tools.call(name, args)`";
const EXPORT = "the source must be an ES module; use `export default`, or bundle with `--format=esm`";

const MAX_ORIGINS = 10;
const MAX_ORIGIN_TEXT = 1000;

/**
 * These stay undefined, so that a library's `typeof` test finds them missing.
 * @type {Map<string | undefined, string>}
 */
const ADVICE = new Map([
  ["require", BUNDLE],
  ["module", EXPORT],
  ["exports", EXPORT],
  ["fetch", "it needs the host's option `fetch:`, and a module's top level never has it; or use `ctx.tools.call`"],
  ["XMLHttpRequest", TOOL],
  ["WebSocket", TOOL],
  ["process", "read the environment from `ctx.env`, or have the bundler define `process.env.NODE_ENV`"],
  ["global", "use `globalThis`"],
  ["window", "use `globalThis`"],
  ["setImmediate", "use `setTimeout(callback, 0)`"],
]);

/**
 * The frames of a stack, without the engine's own.
 * @param {unknown} stack
 * @returns {string}
 */
export function userFrames(stack) {
  if (typeof stack !== "string") return "";
  return stack
    .split("\n")
    .filter((frame) => frame !== "" && !/[( ]caxton:[\w./-]+:\d/.test(frame))
    .join("\n");
}

/**
 * @param {any} thrown
 * @returns {[kind: string, message: string, stack: string]}
 */
export function describe(thrown) {
  if (!(thrown instanceof Error)) {
    return ["js_error", `Uncaught ${typeof thrown === "string" ? thrown : inspect(thrown)}`, ""];
  }
  const stack = userFrames(thrown.stack);
  const text = `${thrown.message}`;
  if (Object(thrown).code === "invalid_output") return ["invalid_output", text, stack];
  if (thrown.name === "InternalError" && text === "out of memory") return ["oom", text, stack];

  let message = text ? `${thrown.name}: ${text}` : `${thrown.name}`;
  const advice = thrown instanceof ReferenceError && ADVICE.get(/^(\w+) is not defined$/.exec(text)?.[1]);
  if (advice) message += `; ${advice}`;
  return ["js_error", message + origins(thrown, [thrown]), stack];
}

/**
 * Describes the errors that an error wraps: its cause, and those of `Promise.any` or of a disposal.
 * @param {any} error
 * @param {unknown[]} told The errors that are already in the text. Each is told once, and only a few in all.
 * @returns {string}
 */
function origins(error, told) {
  /** @type {(inner: unknown) => string} */
  const tell = (inner) => {
    if (told.length > MAX_ORIGINS || (inner instanceof Error && told.includes(inner))) return "...";
    told.push(inner);
    if (inner instanceof Error) return `${inner}`.slice(0, MAX_ORIGIN_TEXT) + origins(inner, told);
    return (typeof inner === "string" ? inner : inspect(inner)).slice(0, MAX_ORIGIN_TEXT);
  };
  const suppressed = error.name === "SuppressedError" ? [error.error, error.suppressed] : [];
  const members = error instanceof AggregateError && Array.isArray(error.errors) ? error.errors : suppressed;
  const shown = members.slice(0, MAX_ORIGINS).map(tell);
  if (members.length > shown.length) shown.push(`and ${members.length - shown.length} more`);
  const list = shown.length > 0 ? ` [${shown.join("; ")}]` : "";
  return error.cause === undefined ? list : `${list} (caused by ${tell(error.cause)})`;
}

/**
 * Whether the failed turn may be tried again. Only a `retry` of exactly `false` forbids it.
 * @param {any} thrown
 * @returns {boolean}
 */
export function allowsRetry(thrown) {
  try {
    return thrown?.retry !== false;
  } catch {
    // A getter or a proxy threw. The report is about the first exception, so this one is dropped.
    return true;
  }
}
