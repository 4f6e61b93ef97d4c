// Turns the locales and options that a guest gives into the settings of a request to the host, which checks them.
// They are read in the order that ECMA-402 gives.

import host from "./host.js";

/** @typedef {unknown[]} Settings A service's name, and then the names and values of its options. */

/** @type {WeakMap<object, Record<string, any>>} The fields of each `Intl.Locale`. */
export const localeFields = new WeakMap();

const DIGITS = `minimumIntegerDigits minimumFractionDigits maximumFractionDigits minimumSignificantDigits
  maximumSignificantDigits roundingIncrement roundingMode roundingPriority trailingZeroDisplay`;

/** @type {Record<string, string>} */
const OPTIONS = {
  Collator: "usage localeMatcher collation numeric caseFirst sensitivity ignorePunctuation",
  DateTimeFormat: `localeMatcher calendar numberingSystem hour12 hourCycle timeZone weekday era year month day dayPeriod
    hour minute second fractionalSecondDigits timeZoneName formatMatcher dateStyle timeStyle`,
  ListFormat: "localeMatcher type style",
  Locale: "language script region calendar collation hourCycle caseFirst numeric numberingSystem",
  Locales: "localeMatcher",
  NumberFormat: `localeMatcher numberingSystem style currency currencyDisplay currencySign unit unitDisplay notation
    ${DIGITS} compactDisplay useGrouping signDisplay`,
  PluralRules: `localeMatcher type notation ${DIGITS}`,
  RelativeTimeFormat: "localeMatcher numberingSystem style numeric",
  Segmenter: "localeMatcher granularity",
};
const NAMES = Object.fromEntries(Object.entries(OPTIONS).map(([service, names]) => [service, names.split(/\s+/)]));

/** @type {(service: string, name: string, value: any) => unknown} */
function coerce(service, name, value) {
  if (name === "numeric") return service === "RelativeTimeFormat" ? `${value}` : !!value;
  if (name === "hour12" || name === "ignorePunctuation") return !!value;
  if (name === "useGrouping") return value === true || !value ? !!value : `${value}`;
  return name.endsWith("Digits") || name === "roundingIncrement" ? +value : `${value}`;
}

/** @type {(locale: any) => string} */
function tag(locale) {
  if (typeof locale === "string") return locale;
  if (Object(locale) !== locale) throw new TypeError("a locale must be a string or an Intl.Locale");
  return localeFields.get(locale)?.tag ?? `${locale}`;
}

/** @type {(service: string, locales?: any, options?: any) => Settings} */
export function settings(service, locales, options) {
  /** @type {Settings} */
  const list = [service];
  if (locales === null || options === null) throw new TypeError("locales and options cannot be null");
  if (typeof locales === "string" || localeFields.has(locales)) {
    list.push("locale", tag(locales));
  } else if (locales !== undefined) {
    const given = Object(locales);
    for (let index = 0, length = Math.trunc(given.length); index < length; index++) {
      if (index in given) list.push("locale", tag(given[index]));
    }
  }
  if (options === undefined) return list;
  for (let index = 0, names = NAMES[service]; index < names.length; index++) {
    const value = options[names[index]];
    if (value !== undefined) list.push(names[index], coerce(service, names[index], value));
  }
  return list;
}

/**
 * Has the host check settings now, as a constructor must.
 * @param {Settings} list
 */
export function checked(list) {
  host.intl(list, "check");
  return list;
}
