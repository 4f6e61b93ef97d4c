// Web Crypto's keys, and the checks that all its algorithms share.

/** @typedef {any} Algorithm A name, or an object with `name` and the algorithm's parameters. */

/** Each hash's block size in bits, which is also the length of a generated HMAC key. */
export const HASHES = new Map([
  ["SHA-1", 512],
  ["SHA-256", 512],
  ["SHA-384", 1024],
  ["SHA-512", 1024],
]);

/** @type {WeakMap<CryptoKey, Uint8Array<ArrayBuffer>[]>} A secret key has one part. `src/web/keys/` has the others'. */
const parts = new WeakMap();

/** @type {(algorithm: Algorithm) => string} */
export const nameOf = (algorithm) => `${typeof algorithm === "object" ? algorithm.name : algorithm}`.toUpperCase();

/** @type {(what: string, instead: string) => DOMException} */
export const unsupported = (what, instead) =>
  new DOMException(`${what} is not supported; use ${instead}, or a tool from the host`, "NotSupportedError");

/** @type {(algorithm: Algorithm) => string} */
export function hashOf(algorithm) {
  const name = nameOf(algorithm);
  if (!HASHES.has(name)) throw unsupported(`the hash ${name}`, [...HASHES.keys()].join(", "));
  return name;
}

export class CryptoKey {
  /**
   * @param {string} type
   * @param {Algorithm} algorithm
   * @param {Uint8Array<ArrayBuffer>[]} material
   * @param {boolean} extractable
   * @param {string[]} usages
   * @param {string[]} allowed The usages that such a key can have.
   */
  constructor(type, algorithm, material, extractable, usages, allowed) {
    this.type = type;
    this.algorithm = algorithm;
    this.extractable = Boolean(extractable);
    this.usages = [...usages];
    if ((type !== "public" && this.usages.length === 0) || this.usages.some((usage) => !allowed.includes(usage))) {
      const names = allowed.map((usage) => `"${usage}"`).join(" and ");
      throw new DOMException(`the usages of a ${type} ${algorithm.name} key are ${names}`, "SyntaxError");
    }
    parts.set(this, material);
  }

  get [Symbol.toStringTag]() {
    return "CryptoKey";
  }
}

/** @type {(key: CryptoKey, use: string, algorithm?: Algorithm) => Uint8Array<ArrayBuffer>[]} */
export function partsOf(key, use, algorithm) {
  const material = parts.get(key);
  if (!material) throw new TypeError("the key must be a CryptoKey");
  if (!(use === "export" ? key.extractable : key.usages.includes(use))) {
    throw new DOMException(`this key may not be used to ${use}`, "InvalidAccessError");
  }
  if (algorithm !== undefined && nameOf(algorithm) !== nameOf(key.algorithm)) {
    throw new DOMException(`this key is for ${key.algorithm.name}, not ${nameOf(algorithm)}`, "InvalidAccessError");
  }
  return material;
}
