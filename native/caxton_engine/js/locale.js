// The locale-aware methods. QuickJS ignores their arguments; these give Node's
// results for en-US in UTC, and refuse what they cannot honour.

/** @typedef {Record<string, any>} Options */

const ADVICE = "guests have no locale data, so bundle a formatting library or format on the host";

/**
 * @param {unknown} locales
 * @param {Options | undefined} options
 * @param {Record<string, (value: any) => boolean>} honoured
 * @returns {Options}
 */
function settings(locales, options, honoured) {
  const [locale = "en-US"] = [locales].flat();
  if (!/^en(-us)?$/i.test(`${locale}`))
    throw new RangeError(`the locale "${locale}" is not supported, only en-US; ${ADVICE}`);
  for (const [name, value] of Object.entries(options ?? {})) {
    if (value !== undefined && !(Object.hasOwn(honoured, name) && honoured[name](value))) {
      throw new RangeError(`the locale option ${name}: ${value} is not supported; ${ADVICE}`);
    }
  }
  return options ?? {};
}

/** @type {(prototype: object, methods: Record<string, Function>) => void} */
function replace(prototype, methods) {
  for (const [name, value] of Object.entries(methods)) Object.defineProperty(prototype, name, { value });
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

/** ASCII's other characters, in the order of Unicode's root collation. */
const PUNCTUATION = "\t\n\v\f\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$";
/** The common accents, likewise. */
const ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304";
/** @type {Record<string, string>} Latin letters that sort as others, but do not decompose into them. */
const LIKE = { ß: "ss\u0363", æ: "ae\u0363", œ: "oe\u0363", ø: "o\u0338", đ: "d\u0335", ð: "d\u0363", ł: "l\u0335" };
/** @type {Record<string, number[]>} Which of letters, accents and case count. */
const LEVELS = { base: [0], accent: [0, 1], case: [0, 2], variant: [0, 1, 2] };
const COLLATION_OPTIONS = {
  numeric: oneOf(true, false),
  sensitivity: oneOf(...Object.keys(LEVELS)),
  usage: oneOf("sort"),
};

/** @type {(text: string, numeric: boolean) => [letters: number[], accents: number[], cases: number[]]} */
function sortKey(text, numeric) {
  const [letters, accents, cases] = /** @type {number[][]} */ ([[], [], []]);
  for (const [token] of text.normalize("NFD").matchAll(numeric ? /\d+|[^]/gu : /[^]/gu)) {
    const lower = token.toLowerCase();
    const digits = numeric && /^\d/.test(token) ? token.replace(/^0+(?=.)/, "") : undefined;
    if (digits) letters.push("0".charCodeAt(0), digits.length);
    for (const char of digits ?? LIKE[lower] ?? lower) {
      const point = char.codePointAt(0) ?? 0;
      if (point >= 0x300 && point < 0x370) {
        accents.push(ACCENTS.includes(char) ? ACCENTS.indexOf(char) + 1 : point);
      } else {
        letters.push(PUNCTUATION.includes(char) ? PUNCTUATION.indexOf(char) - PUNCTUATION.length : point);
        accents.push(0);
        cases.push(Number(token !== lower));
      }
    }
  }
  return [letters, accents, cases];
}

/** @type {(a: number[], b: number[]) => number} */
function compare(a, b) {
  for (let index = 0; index < a.length && index < b.length; index++) {
    if (a[index] !== b[index]) return Math.sign(a[index] - b[index]);
  }
  return Math.sign(a.length - b.length);
}

/** @type {(change: () => string) => (this: string, locales?: unknown) => string} */
const caseMethod = (change) =>
  function (locales) {
    settings(locales, undefined, {});
    return change.call(this);
  };

const SIMPLE = /^[a-zA-Z0-9 ]*$/;

replace(String.prototype, {
  toLocaleLowerCase: caseMethod(String.prototype.toLowerCase),
  toLocaleUpperCase: caseMethod(String.prototype.toUpperCase),
  /** @type {(this: string, other: unknown, locales?: unknown, options?: Options) => number} */
  localeCompare(other, locales, options) {
    const [left, right] = [`${this}`, `${other}`];
    if (locales === undefined && options === undefined && SIMPLE.test(left + right)) {
      const [a, b] = [left.toLowerCase(), right.toLowerCase()];
      return a === b ? Number(left < right) - Number(left > right) : a < b ? -1 : 1;
    }
    const { numeric = false, sensitivity = "variant" } = settings(locales, options, COLLATION_OPTIONS);
    const [a, b] = [sortKey(left, numeric), sortKey(right, numeric)];
    return LEVELS[sensitivity].reduce((order, level) => order || compare(a[level], b[level]), 0);
  },
});
