import { asText } from "./bytes.js";
import host from "./host.js";

/** @typedef {[name: string, value: string]} Pair */

/** @type {(params: URLSearchParams, query: string) => void} Gives the parameters the query of their URL. */
let refill;
/** @type {(params: URLSearchParams) => boolean} Whether they have changed since this was last asked. */
let takeChange;

/** @type {(query: string) => Pair[]} */
const parseQuery = (query) => host.parseQuery(query.startsWith("?") ? query.slice(1) : query);

/** @type {(pair: Iterable<unknown>) => Pair} */
function asPair(pair) {
  const items = [...pair];
  if (items.length !== 2) throw new TypeError("each pair must be a name and a value");
  return [asText(items[0]), asText(items[1])];
}

export class URLSearchParams {
  /** @type {Pair[]} */
  #pairs;
  /** @type {Map<string, Pair[]> | undefined} The same pairs by name. The first search makes it. */
  #index;
  #changed = false;

  static {
    refill = (params, query) => {
      params.#pairs = parseQuery(query);
      params.#index = undefined;
    };
    takeChange = (params) => {
      const changed = params.#changed;
      params.#changed = false;
      return changed;
    };
  }

  /** @param {any} init */
  constructor(init = "") {
    if (Object(init) !== init) this.#pairs = parseQuery(asText(init ?? ""));
    else this.#pairs = Array.from(Symbol.iterator in init ? init : Object.entries(init), asPair);
  }

  /** @type {(name: unknown) => Pair[]} */
  #named(name) {
    this.#index ??= Map.groupBy(this.#pairs, (pair) => pair[0]);
    return this.#index.get(asText(name)) ?? [];
  }

  /** @type {(name: unknown, kept: (pair: Pair, index: number) => boolean) => void} */
  #keepNamed(name, kept) {
    const named = this.#named(name);
    const gone = named.filter((pair, index) => !kept(pair, index));
    if (gone.length === 1) {
      this.#pairs.splice(this.#pairs.indexOf(gone[0]), 1);
    } else if (gone.length > 1) {
      const unwanted = new Set(gone);
      this.#pairs = this.#pairs.filter((pair) => !unwanted.has(pair));
    }
    if (gone.length > 0) this.#index?.set(gone[0][0], named.filter(kept));
    this.#changed = true;
  }

  get size() {
    return this.#pairs.length;
  }

  /** @type {(name: string, value: unknown) => void} */
  append(name, value) {
    const pair = /** @type {Pair} */ ([asText(name), asText(value)]);
    this.#pairs.push(pair);
    if (this.#index?.has(pair[0])) this.#index.get(pair[0])?.push(pair);
    else this.#index?.set(pair[0], [pair]);
    this.#changed = true;
  }

  /** @type {(name: string, value?: unknown) => void} */
  delete(name, value) {
    const text = value === undefined ? undefined : asText(value);
    this.#keepNamed(name, (pair) => text !== undefined && pair[1] !== text);
  }

  /** @type {(name: string) => string | null} */
  get(name) {
    return this.#named(name)[0]?.[1] ?? null;
  }

  /** @type {(name: string) => string[]} */
  getAll(name) {
    return this.#named(name).map((pair) => pair[1]);
  }

  /** @type {(name: string, value?: unknown) => boolean} */
  has(name, value) {
    const text = value === undefined ? undefined : asText(value);
    return this.#named(name).some((pair) => text === undefined || pair[1] === text);
  }

  /** @type {(name: string, value: unknown) => void} */
  set(name, value) {
    const first = this.#named(name)[0];
    if (!first) return this.append(name, value);
    first[1] = asText(value);
    this.#keepNamed(name, (_, index) => index === 0);
  }

  sort() {
    this.#pairs.sort((a, b) => Number(a[0] > b[0]) - Number(a[0] < b[0]));
    this.#changed = true;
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
          return this.#current()[part];
        },
        /** @type {(this: URL, value: unknown) => void} */
        set(value) {
          const { href } = this.#current();
          this.#parts = part === "href" ? mustParse(value) : host.changeUrl(href, part, asText(value));
          if (this.#params) refill(this.#params, this.#parts.search);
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

  /** The query is written anew only when it is read, so that adding many parameters takes linear time. */
  #current() {
    if (this.#params && takeChange(this.#params)) {
      this.#parts = host.changeUrl(this.#parts.href, "search", this.#params.toString());
    }
    return this.#parts;
  }

  get origin() {
    return this.#parts.origin;
  }

  get searchParams() {
    return (this.#params ??= new URLSearchParams(this.#parts.search));
  }

  toString() {
    return this.#current().href;
  }

  toJSON() {
    return this.#current().href;
  }

  get [Symbol.toStringTag]() {
    return "URL";
  }
}
