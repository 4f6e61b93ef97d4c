import { asText } from "./bytes.js";
import host from "./host.js";

/** @typedef {[name: string, value: string]} Pair */

/** @type {(params: URLSearchParams, query: string, onChange: (query: string) => void) => void} */
let bind;

/** @type {(query: string) => Pair[]} */
const parseQuery = (query) => host.parseQuery(query.startsWith("?") ? query.slice(1) : query);

/** @type {(pair: Iterable<unknown>) => Pair} */
function asPair(pair) {
  const items = [...pair];
  if (items.length !== 2) throw new TypeError("each pair must be a name and a value");
  return [asText(items[0]), asText(items[1])];
}

/** @type {(name: unknown, value: unknown) => (pair: Pair) => boolean} */
function matching(name, value) {
  const [key, text] = [asText(name), value === undefined ? undefined : asText(value)];
  return (pair) => pair[0] === key && (text === undefined || pair[1] === text);
}

export class URLSearchParams {
  /** @type {Pair[]} */
  #pairs;
  /** @type {((query: string) => void) | undefined} */
  #onChange;

  static {
    bind = (params, query, onChange) => {
      params.#pairs = parseQuery(query);
      params.#onChange = onChange;
    };
  }

  /** @param {any} init */
  constructor(init = "") {
    if (Object(init) !== init) this.#pairs = parseQuery(asText(init ?? ""));
    else this.#pairs = Array.from(Symbol.iterator in init ? init : Object.entries(init), asPair);
  }

  /** @param {Pair[]} pairs */
  #become(pairs) {
    this.#pairs = pairs;
    this.#onChange?.(this.toString());
  }

  get size() {
    return this.#pairs.length;
  }

  /** @type {(name: string, value: unknown) => void} */
  append(name, value) {
    this.#pairs.push(asPair([name, value]));
    this.#become(this.#pairs);
  }

  /** @type {(name: string, value?: unknown) => void} */
  delete(name, value) {
    const unwanted = matching(name, value);
    this.#become(this.#pairs.filter((pair) => !unwanted(pair)));
  }

  /** @type {(name: string) => string | null} */
  get(name) {
    return this.#pairs.find(matching(name, undefined))?.[1] ?? null;
  }

  /** @type {(name: string) => string[]} */
  getAll(name) {
    return this.#pairs.filter(matching(name, undefined)).map((pair) => pair[1]);
  }

  /** @type {(name: string, value?: unknown) => boolean} */
  has(name, value) {
    return this.#pairs.some(matching(name, value));
  }

  /** @type {(name: string, value: unknown) => void} */
  set(name, value) {
    const named = matching(name, undefined);
    const first = this.#pairs.find(named);
    if (!first) return this.append(name, value);
    first[1] = asText(value);
    this.#become(this.#pairs.filter((pair) => pair === first || !named(pair)));
  }

  sort() {
    this.#become(this.#pairs.sort(([a], [b]) => Number(a > b) - Number(a < b)));
  }

  /** @type {(callback: Function, thisArg?: unknown) => void} */
  forEach(callback, thisArg) {
    for (const [name, value] of this) callback.call(thisArg, value, name, this);
  }

  /** @returns {Generator<Pair>} */
  *entries() {
    for (let index = 0; index < this.#pairs.length; index++) yield [...this.#pairs[index]];
  }

  *keys() {
    for (const [name] of this) yield name;
  }

  *values() {
    for (const [, value] of this) yield value;
  }

  [Symbol.iterator]() {
    return this.entries();
  }

  toString() {
    return host.formatQuery(this.#pairs);
  }

  get [Symbol.toStringTag]() {
    return "URLSearchParams";
  }
}

/** @type {(input: unknown, base?: unknown) => Record<string, string> | undefined} */
const parse = (input, base) =>
  base === undefined ? host.parseUrl(asText(input)) : host.parseUrl(asText(input), asText(base));

/** @type {(input: unknown, base?: unknown) => Record<string, string>} */
function mustParse(input, base) {
  const parts = parse(input, base);
  if (!parts) throw Object.assign(new TypeError("Invalid URL"), { code: "ERR_INVALID_URL", input });
  return parts;
}

export class URL {
  #parts;
  /** @type {URLSearchParams | undefined} */
  #params;

  static {
    for (const part of "href protocol username password host hostname port pathname search hash".split(" ")) {
      Object.defineProperty(this.prototype, part, {
        enumerable: true,
        configurable: true,
        /** @this {URL} */
        get() {
          return this.#parts[part];
        },
        /** @type {(this: URL, value: unknown) => void} */
        set(value) {
          this.#parts = part === "href" ? mustParse(value) : host.changeUrl(this.#parts.href, part, asText(value));
          if (this.#params) this.#follow(this.#params);
        },
      });
    }
  }

  /**
   * @param {unknown} input
   * @param {unknown} [base]
   */
  constructor(input, base) {
    this.#parts = mustParse(input, base);
  }

  /** @type {(input: unknown, base?: unknown) => boolean} */
  static canParse(input, base) {
    return parse(input, base) !== undefined;
  }

  /** @type {(input: unknown, base?: unknown) => URL | null} */
  static parse(input, base) {
    return URL.canParse(input, base) ? new URL(input, base) : null;
  }

  /** @param {URLSearchParams} params */
  #follow(params) {
    bind(params, this.#parts.search, (query) => (this.#parts = host.changeUrl(this.#parts.href, "search", query)));
    return params;
  }

  get origin() {
    return this.#parts.origin;
  }

  get searchParams() {
    return (this.#params ??= this.#follow(new URLSearchParams()));
  }

  toString() {
    return this.#parts.href;
  }

  toJSON() {
    return this.#parts.href;
  }

  get [Symbol.toStringTag]() {
    return "URL";
  }
}
