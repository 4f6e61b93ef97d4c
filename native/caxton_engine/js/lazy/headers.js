// The headers of a request or a response.

/** @type {(name: unknown) => string} */
function checkedName(name) {
  if (!/^[!#$%&'*+.^`|~\w-]+$/.test(`${name}`))
    throw new TypeError(`${JSON.stringify(name)} is an invalid header name`);
  return `${name}`.toLowerCase();
}

/** @type {(value: unknown) => string} */
function checkedValue(value) {
  const text = `${value}`.trim();
  // The value is left out of the message, because it is often a secret.
  if (/[\0\r\n\u0100-\uffff]/.test(text)) throw new TypeError("a header's value must be one line of Latin-1 text");
  return text;
}

export class Headers {
  /** @type {Map<string, string[]>} */
  #values = new Map();

  /** @param {any} [init] */
  constructor(init = {}) {
    if (Object(init) !== init) throw new TypeError("headers are made from an object or a list of pairs");
    for (const pair of Symbol.iterator in init ? init : Object.entries(init)) {
      const [name, value, ...more] = pair;
      if (more.length > 0 || pair.length < 2) throw new TypeError("each header must be a name and a value");
      this.append(name, value);
    }
  }

  /** @type {(name: string, value: unknown) => void} */
  append(name, value) {
    const [key, text] = [checkedName(name), checkedValue(value)];
    const values = this.#values.get(key);
    if (values) values.push(text);
    else this.#values.set(key, [text]);
  }

  /** @type {(name: string, value: unknown) => void} */
  set(name, value) {
    this.#values.set(checkedName(name), [checkedValue(value)]);
  }

  /** @param {string} name */
  delete(name) {
    this.#values.delete(checkedName(name));
  }

  /** @param {string} name */
  get(name) {
    const key = checkedName(name);
    return this.#values.get(key)?.join(key === "cookie" ? "; " : ", ") ?? null;
  }

  getSetCookie() {
    return [...(this.#values.get("set-cookie") ?? [])];
  }

  /** @param {string} name */
  has(name) {
    return this.#values.has(checkedName(name));
  }

  entries() {
    /** @type {(name: string) => string[][]} */
    const pairs = (name) =>
      (name === "set-cookie" ? this.getSetCookie() : [`${this.get(name)}`]).map((value) => [name, value]);
    return [...this.#values.keys()].sort().flatMap(pairs).values();
  }

  keys() {
    return this.entries().map(([name]) => name);
  }

  values() {
    return this.entries().map(([, value]) => value);
  }

  /** @type {(callback: Function, self?: unknown) => void} */
  forEach(callback, self) {
    for (const [name, value] of this) callback.call(self, value, name, this);
  }

  [Symbol.iterator]() {
    return this.entries();
  }

  get [Symbol.toStringTag]() {
    return "Headers";
  }
}
