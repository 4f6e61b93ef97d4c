// JSON in which integers beyond 2^53 stay exact.

/** @type {(value: unknown) => string} */
export const stringify = (value) =>
  JSON.stringify(value, (_, item) => (typeof item === "bigint" ? JSON.rawJSON(`${item}`) : item));

/** @type {(key: string, item: unknown, context?: { source: string }) => unknown} */
function revive(_, item, context) {
  if (typeof item !== "number" || Number.isSafeInteger(item) || !context) return item;
  return /^-?\d+$/.test(context.source) ? BigInt(context.source) : item;
}

/** @type {(text: string) => any} */
export const parse = (text) => JSON.parse(text, /\d{16}/.test(text) ? revive : undefined);
