// Checks the arguments of a task's steps, and describes its errors as data.

const TEN_YEARS = 10 * 366 * 86_400_000;

/** @typedef {{ name: string, message: string, code?: string }} Failure */
/** @typedef {{ timeout: number, attempts: number, backoff: [number, number] }} RunOptions */

/** @type {(name: unknown) => string} */
export function checkName(name) {
  if (typeof name === "string" && name.length > 0 && name.length <= 255) return name;
  throw new TypeError("a step's name must be a string of 1 to 255 characters");
}

/** @type {(what: string, value: unknown, longest?: number) => number} */
export function checkDuration(what, value, longest = TEN_YEARS) {
  if (typeof value === "number" && value >= 0 && value <= longest) return Math.ceil(value);
  throw new RangeError(`${what} must be from 0 to ${longest} milliseconds`);
}

/** @type {(options: any, known: string[]) => any} */
export function checkKeys(options, known) {
  if (Object(options) !== options) throw new TypeError("a step's options must be an object");
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new TypeError(`"${unknown}" is not an option here; use ${known.join(" or ")}`);
  return options;
}

/** @type {(options: unknown, limits: { timeout: number, longest: number }) => RunOptions} */
export function runOptions(options, limits) {
  const { timeout = limits.timeout, retry = { attempts: 1 } } = checkKeys(options, ["retry", "timeout"]);
  const { attempts = 5, backoff = [1000, 60_000] } = checkKeys(retry, ["attempts", "backoff"]);
  if (!Number.isInteger(attempts) || attempts < 1) throw new RangeError("attempts must be a positive integer");
  const [first, longest] = Array.isArray(backoff) ? backoff : [backoff, backoff];
  return {
    timeout: checkDuration("a step's timeout", timeout, limits.longest),
    attempts,
    backoff: [checkDuration("a backoff", first), checkDuration("a backoff", longest)],
  };
}

/** @type {(options: RunOptions, attempt: number) => number} The wait after that attempt has failed. */
export function delayAfter({ backoff: [first, longest] }, attempt) {
  const full = Math.min(first * 2 ** Math.min(attempt - 1, 40), longest);
  return Math.ceil(full * (0.5 + Math.random() / 2));
}

/** @type {(error: any) => Failure} */
export function toFailure(error) {
  const text = (/** @type {unknown} */ value, /** @type {number} */ length) =>
    String(value).slice(0, length).toWellFormed();
  const failure = { name: text(error?.name ?? "Error", 100), message: text(error?.message ?? error, 2000) };
  return typeof error?.code === "string" ? { ...failure, code: text(error.code, 100) } : failure;
}

/** @type {(failure: Failure) => Error} */
export const toError = (failure) => Object.assign(new Error(failure.message), failure);

/** @type {(message: string) => Error} */
export const timedOut = (message) => toError({ name: "TimeoutError", message, code: "timeout" });
