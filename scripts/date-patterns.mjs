// Prints native/caxton_intl/src/date/patterns.tsv, from the CLDR data in the Node that runs it.

const LANGUAGES = `ar bg bn ca cs da de el en es et fi fil fr he hi hr hu id is it ja ko lt lv ms nb nl no pl pt ro ru
  sk sl sr sv sw ta th tr uk ur vi zh`.split(/\s+/);

const numeric = "numeric";
/** @type {Intl.DateTimeFormatOptions[]} */
const COLUMNS = [
  { dateStyle: "full" },
  { dateStyle: "long" },
  { dateStyle: "medium" },
  { dateStyle: "short" },
  { year: numeric, month: "short", day: numeric },
  { year: numeric, month: numeric, day: numeric },
  { month: numeric, day: numeric },
  { year: numeric, month: numeric },
];

/** Its day, month and hour show whether they are padded, and its month's name is long enough to be shortened. */
const MOMENT = Date.UTC(2026, 8, 4, 7, 30);

/** @type {(locale: string, options: Intl.DateTimeFormatOptions) => Intl.DateTimeFormatPart[]} */
function parts(locale, options) {
  const plain = { ...options, calendar: "gregory", numberingSystem: "latn", timeZone: "UTC" };
  return new Intl.DateTimeFormat(locale, plain).formatToParts(MOMENT);
}

/** @type {(part: Intl.DateTimeFormatPart, options: Intl.DateTimeFormatOptions) => string} */
function symbol({ type, value }, options) {
  if (type === "literal") return value.replaceAll("'", "''").replace(/[a-z]+/gi, "'$&'");
  if (type === "weekday") return "EEEE";
  if (type === "era") return "G";
  if (type === "year") return value.length === 2 ? "yy" : "y";
  if (type === "day") return "d".repeat(value.length);
  if (/^\d+$/.test(value)) return "M".repeat(value.length);
  return options.dateStyle === "full" || options.dateStyle === "long" ? "MMMM" : "MMM";
}

/** @param {string} locale */
function row(locale) {
  const patterns = COLUMNS.map((options) =>
    parts(locale, options)
      .map((part) => symbol(part, options))
      .join(""),
  );
  const hour = parts(locale, { timeStyle: "short" }).find((part) => part.type === "hour");
  return [hour?.value.length, ...patterns].join("\t");
}

const LETTERS = [..."ABCDEFGHIJKLMNOPQRSTUVWXYZ"];
const REGIONS = LETTERS.flatMap((first) => LETTERS.map((second) => first + second));

for (const language of LANGUAGES) {
  const usual = row(language);
  console.log(`${language}\t${usual}`);
  for (const locale of REGIONS.map((region) => `${language}-${region}`)) {
    const exists = new Intl.DateTimeFormat(locale).resolvedOptions().locale === locale;
    if (exists && row(locale) !== usual) console.log(`${locale}\t${row(locale)}`);
  }
}
