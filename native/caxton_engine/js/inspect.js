// Values as one line of text, much as Node prints them. No getter is run.

const MAX_DEPTH = 4;
const MAX_ITEMS = 100;
const MAX_STRING = 1000;
/** Past this many values the rest is left out, since no log line could hold it. */
const MAX_VALUES = 2000;

let budget = 0;

/** @type {(value: unknown) => string} */
export function inspect(value) {
  budget = MAX_VALUES;
  return show(value, []);
}

/** @type {(value: any, parents: object[]) => string} */
function show(value, parents) {
  budget--;
  switch (typeof value) {
    case "string":
      return quote(value);
    case "bigint":
      return `${value}n`;
    case "function":
      return `[Function${value.name ? `: ${value.name}` : " (anonymous)"}]`;
    case "object":
      return value === null ? "null" : showObject(value, parents);
    default:
      return Object.is(value, -0) ? "-0" : String(value);
  }
}

/** @type {(text: string) => string} */
function quote(text) {
  const escaped = JSON.stringify(text.slice(0, MAX_STRING)).slice(1, -1).replaceAll('\\"', '"').replaceAll("'", "\\'");
  return `'${escaped}'${text.length > MAX_STRING ? `... ${text.length - MAX_STRING} more characters` : ""}`;
}

/** @type {(value: any, parents: object[]) => string} */
function showObject(value, parents) {
  if (parents.includes(value)) return "[Circular]";
  if (value instanceof Date) return value.toJSON() ?? "Invalid Date";
  if (value instanceof RegExp) return `${value}`;
  if (value instanceof Error) return parents.length > 0 ? `[${value}]` : `${value}`;

  const name = Object.getPrototypeOf(value)?.constructor?.name ?? "Object";
  if (parents.length > MAX_DEPTH || budget <= 0) return `[${name}]`;
  const path = [...parents, value];
  /** @type {(item: unknown) => string} */
  const inner = (item) => show(item, path);

  if (Array.isArray(value)) return list("[", value, value.length, inner, "]");
  if (ArrayBuffer.isView(value) && "length" in value) {
    return list(`${name}(${value.length}) [`, Object(value), Number(value.length), inner, "]");
  }
  if (value instanceof Set) return list(`Set(${value.size}) {`, value, value.size, inner, "}");
  if (value instanceof Map) {
    return list(`Map(${value.size}) {`, value, value.size, (pair) => pair.map(inner).join(" => "), "}");
  }
  const keys = Object.keys(value);
  /** @type {(key: string) => string} */
  const property = (key) => {
    const { get, value: item } = Object.getOwnPropertyDescriptor(value, key) ?? {};
    return `${/^[A-Za-z_$][\w$]*$/.test(key) ? key : quote(key)}: ${get ? "[Getter]" : inner(item)}`;
  };
  return list(name === "Object" ? "{" : `${name} {`, keys, keys.length, property, "}");
}

/** @type {(open: string, items: Iterable<any>, count: number, format: (item: any) => string, close: string) => string} */
function list(open, items, count, format, close) {
  const shown = [];
  for (const item of items) {
    if (shown.length === MAX_ITEMS || budget <= 0) break;
    shown.push(format(item));
  }
  if (count > shown.length) shown.push(`... ${count - shown.length} more items`);
  return shown.length > 0 ? `${open} ${shown.join(", ")} ${close}` : open + close;
}
