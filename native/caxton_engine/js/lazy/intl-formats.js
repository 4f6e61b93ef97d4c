// `Intl.Collator`, `Intl.DateTimeFormat` and `Intl.NumberFormat`.

import host from "../host.js";
import { requireEnds, service } from "./intl-service.js";

/** @typedef {import("../locale-settings.js").Settings} Settings */

/** @type {WeakMap<Settings, Function>} */
const functions = new WeakMap();

/**
 * `format` and `compare` are bound to their instance, and are the same function each time.
 * @type {(list: Settings, make: (list: Settings) => Function) => Function | undefined}
 */
function bound(list, make) {
  if (!functions.has(list)) functions.set(list, make(list));
  return functions.get(list);
}

export const Collator = service("Collator", (own) => ({
  get compare() {
    return bound(
      own(this),
      (list) => (/** @type {unknown} */ left, /** @type {unknown} */ right) =>
        host.intl(list, "compare", `${left}`, `${right}`),
    );
  },
}));

const { now } = Date;
/** @type {(date: any) => number} */
const time = (date) => (date === undefined ? now() : +date);

export const DateTimeFormat = service("DateTimeFormat", (own) => {
  /** @type {(instance: unknown, method: string, start: any, end: any) => any} */
  function range(instance, method, start, end) {
    const list = own(instance);
    requireEnds(start, end);
    return host.intl(list, method, +start, +end);
  }
  return {
    get format() {
      return bound(own(this), (list) => (/** @type {unknown} */ date) => host.intl(list, "format", time(date)));
    },
    /** @param {unknown} date */
    formatToParts(date) {
      return host.intl(own(this), "formatToParts", time(date));
    },
    /** @type {(start: unknown, end: unknown) => string} */
    formatRange(start, end) {
      return range(this, "formatRange", start, end);
    },
    /** @type {(start: unknown, end: unknown) => object[]} */
    formatRangeToParts(start, end) {
      return range(this, "formatRangeToParts", start, end);
    },
  };
});

/**
 * A `BigInt` and a string of decimal digits keep all their digits.
 * @param {any} value
 * @returns {number | bigint | string}
 */
function exact(value) {
  if (typeof value === "number" || typeof value === "bigint") return value;
  if (typeof value !== "string") return value instanceof BigInt ? value.valueOf() : +value;
  const number = +value;
  const isPlain = number !== 0 && Number.isFinite(number) && /^-?\d+(\.\d+)?(e-?\d+)?$/i.test(value);
  return isPlain ? value : number;
}

export const NumberFormat = service("NumberFormat", (own) => ({
  get format() {
    return bound(own(this), (list) => (/** @type {unknown} */ value) => host.intl(list, "format", exact(value)));
  },
  /** @param {unknown} value */
  formatToParts(value) {
    return host.intl(own(this), "formatToParts", exact(value));
  },
}));
