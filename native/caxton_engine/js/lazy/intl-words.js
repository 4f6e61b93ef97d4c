// `Intl.ListFormat`, `Intl.PluralRules` and `Intl.RelativeTimeFormat`.

import host from "../host.js";
import { requireEnds, service } from "./intl-service.js";

/** @type {(items?: Iterable<unknown>) => string[]} */
function strings(items = []) {
  const list = [];
  for (const item of items) {
    if (typeof item !== "string") throw new TypeError("Intl.ListFormat takes only strings");
    list.push(item);
  }
  return list;
}

export const ListFormat = service("ListFormat", (own) => ({
  /** @param {Iterable<unknown>} [items] */
  format(items) {
    return host.intl(own(this), "format", ...strings(items));
  },
  /** @param {Iterable<unknown>} [items] */
  formatToParts(items) {
    return host.intl(own(this), "formatToParts", ...strings(items));
  },
}));

export const PluralRules = service("PluralRules", (own) => ({
  /** @param {any} count */
  select(count) {
    return host.intl(own(this), "select", +count);
  },
  /** @type {(start: any, end: any) => string} */
  selectRange(start, end) {
    const list = own(this);
    requireEnds(start, end);
    return host.intl(list, "selectRange", +start, +end);
  },
}));

export const RelativeTimeFormat = service("RelativeTimeFormat", (own) => ({
  /** @type {(count: any, unit: unknown) => string} */
  format(count, unit) {
    return host.intl(own(this), "format", +count, `${unit}`);
  },
  /** @type {(count: any, unit: unknown) => object[]} */
  formatToParts(count, unit) {
    return host.intl(own(this), "formatToParts", +count, `${unit}`);
  },
}));
