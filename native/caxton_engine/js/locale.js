// `Intl` and the `toLocale…` methods. The host has the locale data and does the work, in `native/caxton_intl`.

import host from "./host.js";
import { defineGlobal, defineLazily } from "./lazy.js";
import { settings } from "./locale-settings.js";

/** @type {(target: object, methods: Record<string, Function>) => void} */
function define(target, methods) {
  for (const [name, value] of Object.entries(methods)) {
    Object.defineProperty(target, name, { value, writable: true, configurable: true });
  }
}

// A default value keeps a parameter out of its function's `length`, which the standard fixes.
/** @type {any} */
const absent = undefined;

const Intl = defineGlobal("Intl", Object.defineProperty({}, Symbol.toStringTag, { value: "Intl", configurable: true }));
defineLazily(Intl, "intl-formats", ["Collator", "DateTimeFormat", "NumberFormat"]);
defineLazily(Intl, "intl-words", ["ListFormat", "PluralRules", "RelativeTimeFormat"]);
defineLazily(Intl, "intl-locale", ["Locale"]);
defineLazily(Intl, "intl-segmenter", ["Segmenter"]);
define(Intl, {
  /** @param {unknown} locales */
  getCanonicalLocales: (locales) => host.intl(settings("Locales", locales), "canonical"),
  /** @param {unknown} key */
  supportedValuesOf: (key) => host.intl(["Locales"], "values", `${key}`),
});

for (const { prototype } of [Number, BigInt]) {
  const { valueOf } = prototype;
  define(prototype, {
    toLocaleString(locales = absent, options = absent) {
      const number = Reflect.apply(valueOf, this, []);
      return host.intl(settings("NumberFormat", locales, options), "format", number);
    },
  });
}

const { getTime } = Date.prototype;

/** @type {(date: any, shows: string, locales: unknown, options: unknown) => string} */
function formatDate(date, shows, locales, options) {
  const time = getTime.call(date);
  if (Number.isNaN(time)) return "Invalid Date";
  const list = settings("DateTimeFormat", locales, options);
  list.push("shows", shows);
  return host.intl(list, "format", time);
}

define(Date.prototype, {
  toLocaleDateString(locales = absent, options = absent) {
    return formatDate(this, "date", locales, options);
  },
  toLocaleTimeString(locales = absent, options = absent) {
    return formatDate(this, "time", locales, options);
  },
  toLocaleString(locales = absent, options = absent) {
    return formatDate(this, "all", locales, options);
  },
});

for (const prototype of [Array.prototype, Object.getPrototypeOf(Uint8Array.prototype)]) {
  define(prototype, {
    /** @this {any[]} */
    toLocaleString(locales = absent, options = absent) {
      return Array.from(this, (item) => item?.toLocaleString(locales, options)).join(",");
    },
  });
}

/** @type {(value: unknown) => string} */
function thisText(value) {
  if (value === undefined || value === null) throw new TypeError("a method of strings was called on null or undefined");
  return `${value}`;
}

const { toLowerCase, toUpperCase } = String.prototype;

/** @type {(text: string, usual: () => string, locales: unknown) => string} */
function changeCase(text, usual, locales) {
  if (locales === undefined && host.isEnglish()) return usual.call(text);
  const list = settings("Case", locales);
  return host.intl(list, "isSpecial") ? host.intl(list, usual.name, text) : usual.call(text);
}

const { localeCompare } = {
  /** @param {unknown} other */
  localeCompare(other, locales = absent, options = absent) {
    const left = thisText(this);
    const right = `${other}`;
    return host.intl(settings("Collator", locales, options), "compare", left, right);
  },
};

define(String.prototype, {
  toLocaleLowerCase(locales = absent) {
    return changeCase(thisText(this), toLowerCase, locales);
  },
  toLocaleUpperCase(locales = absent) {
    return changeCase(thisText(this), toUpperCase, locales);
  },
  localeCompare: Object.defineProperty(host.withCollationShortcut(localeCompare), "name", { value: "localeCompare" }),
});
