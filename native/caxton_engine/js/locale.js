// The locale-aware methods. QuickJS ignores their arguments; these give Node's
// results for en-US in UTC, and refuse what they cannot honour.

import host from "./host.js";

/** @typedef {Record<string, any>} Options */

const ADVICE = "guests have no locale data, so bundle a formatting library or format on the host";

/**
 * @param {unknown} locales
 * @param {Options | undefined} options
 * @param {Record<string, (value: any) => boolean>} honoured
 * @returns {Options}
 */
function settings(locales, options, honoured) {
  const locale = (Array.isArray(locales) ? locales[0] : locales) ?? "en-US";
  if (locale !== "en-US" && locale !== "en" && !/^en(-us)?$/i.test(`${locale}`))
    throw new RangeError(`the locale "${locale}" is not supported, only en-US; ${ADVICE}`);
  for (const name of options ? Object.keys(options) : []) {
    const value = options?.[name];
    if (value !== undefined && !(Object.hasOwn(honoured, name) && honoured[name](value))) {
      throw new RangeError(`the locale option ${name}: ${value} is not supported; ${ADVICE}`);
    }
  }
  return options ?? {};
}

/** @type {(prototype: object, methods: Record<string, Function>) => void} */
function replace(prototype, methods) {
  for (const [name, value] of Object.entries(methods)) {
    Object.defineProperty(prototype, name, { value, writable: true, configurable: true });
  }
}

/** @type {(...values: unknown[]) => (value: unknown) => boolean} */
const oneOf =
  (...values) =>
  (value) =>
    values.includes(value);
/** @type {(value: any) => boolean} */
const digitCount = (value) => Number.isInteger(value) && value >= 0 && value <= 20;

const NUMBER_OPTIONS = {
  style: oneOf("decimal"),
  useGrouping: oneOf(true, false),
  minimumFractionDigits: digitCount,
  maximumFractionDigits: digitCount,
};

/** @type {(number: number | bigint, locales: unknown, options?: Options) => string} */
function formatNumber(number, locales, options) {
  const given = settings(locales, options, NUMBER_OPTIONS);
  const { minimumFractionDigits: least = 0, maximumFractionDigits: most = Math.max(least, 3) } = given;
  if (least > most) throw new RangeError("maximumFractionDigits value is out of range");
  if (Number.isNaN(number)) return "NaN";
  const sign = number < 0 || Object.is(number, -0) ? "-" : "";
  if (number === Infinity || number === -Infinity) return `${sign}∞`;

  // Rounds the shortest decimal form, half away from zero, so 1.005 gives 1.01.
  const [, whole, fraction = "", exponent = "0"] = /** @type {string[]} */ (
    /(\d+)(?:\.(\d+))?(?:e(.+))?/.exec(`${number}`)
  );
  const shift = Number(exponent) - fraction.length + most;
  const scale = 10n ** BigInt(Math.abs(shift));
  const scaled = shift < 0 ? (BigInt(whole + fraction) + scale / 2n) / scale : BigInt(whole + fraction) * scale;

  const digits = `${scaled}`.padStart(most + 1, "0");
  const integer = digits.slice(0, digits.length - most);
  const decimals = digits.slice(integer.length).replace(/0+$/, "").padEnd(least, "0");
  return (
    sign +
    (given.useGrouping === false ? integer : integer.replace(/\B(?=(\d{3})+$)/g, ",")) +
    (decimals && `.${decimals}`)
  );
}

for (const { prototype } of [Number, BigInt]) {
  replace(prototype, {
    /** @type {(this: number, locales?: unknown, options?: Options) => string} */
    toLocaleString(locales, options) {
      return formatNumber(this.valueOf(), locales, options);
    },
  });
}

/** @type {(number: number) => string} */
const pad = (number) => `${number}`.padStart(2, "0");
/** @type {(date: Date) => string} */
const day = (date) => `${date.getUTCMonth() + 1}/${date.getUTCDate()}/${date.getUTCFullYear()}`;
/** @type {(date: Date) => string} */
const time = (date) =>
  `${date.getUTCHours() % 12 || 12}:${pad(date.getUTCMinutes())}:${pad(date.getUTCSeconds())} ${date.getUTCHours() < 12 ? "AM" : "PM"}`;

/** @type {(format: (date: Date) => string) => (this: Date, locales?: unknown, options?: Options) => string} */
const dateMethod = (format) =>
  function (locales, options) {
    settings(locales, options, { timeZone: oneOf("UTC") });
    return Number.isNaN(this.getTime()) ? "Invalid Date" : format(this);
  };

replace(Date.prototype, {
  toLocaleDateString: dateMethod(day),
  toLocaleTimeString: dateMethod(time),
  toLocaleString: dateMethod((date) => `${day(date)}, ${time(date)}`),
});

for (const prototype of [Array.prototype, Object.getPrototypeOf(Uint8Array.prototype)]) {
  replace(prototype, {
    /** @type {(this: any[], locales?: unknown, options?: Options) => string} */
    toLocaleString(locales, options) {
      return Array.from(this, (item) => item?.toLocaleString(locales, options)).join(",");
    },
  });
}

/** The options of `src/web/collate.rs`. */
const [BY_ACCENT, BY_CASE, NUMERIC, DECOMPOSED] = [1, 2, 4, 8];
/** @type {Record<string, number>} What counts beside the letters, for each sensitivity. */
const LEVELS = { base: 0, accent: BY_ACCENT, case: BY_CASE, variant: BY_ACCENT | BY_CASE };
const COLLATION_OPTIONS = {
  numeric: oneOf(true, false),
  sensitivity: oneOf(...Object.keys(LEVELS)),
  usage: oneOf("sort"),
};

/** @type {(change: () => string) => (this: string, locales?: unknown) => string} */
const caseMethod = (change) =>
  function (locales) {
    settings(locales, undefined, {});
    return change.call(this);
  };

/** @type {(this: string, other: unknown, locales?: unknown, options?: Options) => number} */
function localeCompare(other, locales, options) {
  if (this === undefined || this === null) throw new TypeError("localeCompare was called on null or undefined");
  const left = `${this}`;
  const right = `${other}`;
  const { numeric, sensitivity = "variant" } = settings(locales, options, COLLATION_OPTIONS);
  const how = LEVELS[sensitivity] | (numeric ? NUMERIC : 0);
  const order = host.collate(left, right, how);
  return order ?? Number(host.collate(left.normalize("NFD"), right.normalize("NFD"), how | DECOMPOSED));
}

replace(String.prototype, {
  toLocaleLowerCase: caseMethod(String.prototype.toLowerCase),
  toLocaleUpperCase: caseMethod(String.prototype.toUpperCase),
  localeCompare: Object.defineProperty(host.withCollationShortcut(localeCompare), "name", { value: "localeCompare" }),
});
