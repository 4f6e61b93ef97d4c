// `console`, which writes to the host's log and never to the output.

import { userFrames } from "./errors.js";
import host from "./host.js";
import { inspect } from "./inspect.js";

const [DEBUG, INFO, WARNING, ERROR] = [0, 1, 2, 3];
/** The host cuts a line shorter still. */
const MAX_LINE = 16384;

let open = true;
/** @type {Map<string, number>} */
const counts = new Map();
/** @type {Map<string, number>} */
const clocks = new Map();

export function reopenLog() {
  open = true;
}

/** @type {(value: unknown) => string} */
const plain = (value) => (typeof value === "string" ? value : inspect(value));

/** @type {Record<string, (value: any) => string>} */
const PLACEHOLDERS = {
  s: plain,
  d: (value) => inspect(typeof value === "bigint" ? value : Number(value)),
  i: (value) => inspect(typeof value === "bigint" ? value : parseInt(value)),
  f: (value) => inspect(parseFloat(value)),
  j: (value) => JSON.stringify(value),
  o: inspect,
  O: inspect,
  c: () => "",
};

/** @type {(values: unknown[]) => string} */
function format([first, ...rest]) {
  if (typeof first === "string" && rest.length > 0) {
    first = first.replace(/%([sdifjoOc%])/g, (whole, letter) => {
      if (letter === "%") return "%";
      return rest.length > 0 ? PLACEHOLDERS[letter](rest.shift()) : whole;
    });
  }
  return [first, ...rest].map((value) => plain(value).slice(0, MAX_LINE)).join(" ");
}

/** @type {(level: number, values: unknown[]) => void} */
export function log(level, values) {
  if (open) open = host.log(level, values.length > 0 ? format(values).slice(0, MAX_LINE) : "");
}

/** @type {(level: number) => (...values: unknown[]) => void} */
const at =
  (level) =>
  (...values) =>
    log(level, values);

const ignore = () => {};

export const console = {
  debug: at(DEBUG),
  log: at(INFO),
  info: at(INFO),
  warn: at(WARNING),
  error: at(ERROR),
  table: at(INFO),
  group: at(INFO),
  groupCollapsed: at(INFO),
  groupEnd: ignore,
  clear: ignore,
  /** @param {unknown} value */
  dir: (value) => log(INFO, [inspect(value)]),
  /** @param {...unknown} values */
  trace: (...values) => log(DEBUG, [`Trace: ${format(values)}\n${userFrames(new Error().stack)}`]),
  /** @type {(condition: unknown, ...values: unknown[]) => void} */
  assert(condition, ...values) {
    if (!condition) log(ERROR, [values.length > 0 ? `Assertion failed: ${format(values)}` : "Assertion failed"]);
  },
  count(label = "default") {
    counts.set(label, (counts.get(label) ?? 0) + 1);
    log(INFO, [`${label}: ${counts.get(label)}`]);
  },
  countReset: (label = "default") => void counts.delete(label),
  time: (label = "default") => void clocks.set(label, host.now()),
  timeLog(label = "default") {
    const start = clocks.get(label);
    if (start !== undefined) log(INFO, [`${label}: ${(host.now() - start).toFixed(3)}ms`]);
  },
  timeEnd(label = "default") {
    console.timeLog(label);
    clocks.delete(label);
  },
};
