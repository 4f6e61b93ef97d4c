// Web Crypto: random values, digests and HMAC.

import { asBytes, needBytes } from "./bytes.js";
import host from "./host.js";

/** @typedef {string | { name: string, hash?: Algorithm, length?: number }} Algorithm */

/** Each hash's block size in bits, which is also the length of a generated key. */
const HASHES = new Map([
  ["SHA-1", 512],
  ["SHA-256", 512],
  ["SHA-384", 1024],
  ["SHA-512", 1024],
]);
const MAX_RANDOM = 65536;

/** @type {WeakMap<CryptoKey, Uint8Array<ArrayBuffer>>} */
const secrets = new WeakMap();

/** @type {(algorithm: Algorithm | undefined) => string} */
const nameOf = (algorithm) => `${typeof algorithm === "object" ? algorithm.name : algorithm}`.toUpperCase();

/** @type {(what: string, instead: string) => DOMException} */
const unsupported = (what, instead) =>
  new DOMException(`${what} is not supported; use ${instead}, or a tool from the host`, "NotSupportedError");

/** @type {(algorithm: Algorithm | undefined) => string} */
function hashOf(algorithm) {
  const name = nameOf(algorithm);
  if (!HASHES.has(name)) throw unsupported(`the hash ${name}`, [...HASHES.keys()].join(", "));
  return name;
}

/** @param {Algorithm} algorithm */
function needHmac(algorithm) {
  if (nameOf(algorithm) !== "HMAC") throw unsupported(`the algorithm ${nameOf(algorithm)}`, "HMAC");
}

export class CryptoKey {
  type = "secret";

  /**
   * @param {Algorithm} algorithm
   * @param {Uint8Array} secret
   * @param {boolean} extractable
   * @param {string[]} usages
   */
  constructor(algorithm, secret, extractable, usages) {
    needHmac(algorithm);
    if (secret.length === 0) throw new DOMException("an HMAC key cannot be empty", "DataError");
    this.algorithm = { name: "HMAC", hash: { name: hashOf(Object(algorithm).hash) }, length: secret.length * 8 };
    this.extractable = Boolean(extractable);
    this.usages = [...usages];
    if (this.usages.length === 0 || this.usages.some((usage) => usage !== "sign" && usage !== "verify")) {
      throw new DOMException('the usages of an HMAC key are "sign" and "verify"', "SyntaxError");
    }
    secrets.set(this, new Uint8Array(secret));
  }
}

/** @type {(key: CryptoKey, allowed: boolean, use: string) => Uint8Array<ArrayBuffer>} */
function secretOf(key, allowed, use) {
  const secret = secrets.get(key);
  if (!secret) throw new TypeError("the key must be a CryptoKey");
  if (!allowed) throw new DOMException(`this key may not be used to ${use}`, "InvalidAccessError");
  return secret;
}

/** @type {(algorithm: Algorithm, key: CryptoKey, data: unknown, usage: string) => Uint8Array<ArrayBuffer>} */
function hmac(algorithm, key, data, usage) {
  needHmac(algorithm);
  const secret = secretOf(key, key?.usages?.includes(usage), usage);
  return host.hmac(key.algorithm.hash.name, secret, needBytes(data, "the data"));
}

/** @param {string} format */
function needFormat(format) {
  if (format !== "raw" && format !== "jwk") throw unsupported(`the key format ${format}`, '"raw" or "jwk"');
}

const subtle = {
  /** @type {(algorithm: Algorithm, data: unknown) => Promise<ArrayBuffer>} */
  digest: async (algorithm, data) => host.digest(hashOf(algorithm), needBytes(data, "the data")).buffer,

  /** @type {(format: string, data: any, algorithm: Algorithm, extractable: boolean, usages: string[]) => Promise<CryptoKey>} */
  async importKey(format, data, algorithm, extractable, usages) {
    needHmac(algorithm);
    needFormat(format);
    const secret =
      format === "raw" ? needBytes(data, "the key") : Uint8Array.fromBase64(data.k, { alphabet: "base64url" });
    return new CryptoKey(algorithm, secret, extractable, usages);
  },

  /** @type {(algorithm: Algorithm, extractable: boolean, usages: string[]) => Promise<CryptoKey>} */
  async generateKey(algorithm, extractable, usages) {
    needHmac(algorithm);
    const bits = Object(algorithm).length ?? HASHES.get(hashOf(Object(algorithm).hash));
    return new CryptoKey(algorithm, host.random(Math.ceil(bits / 8)), extractable, usages);
  },

  /** @type {(format: string, key: CryptoKey) => Promise<object>} */
  async exportKey(format, key) {
    needFormat(format);
    const secret = secretOf(key, key?.extractable, "export");
    if (format === "raw") return secret.slice().buffer;
    const k = secret.toBase64({ alphabet: "base64url", omitPadding: true });
    return { key_ops: [...key.usages], ext: true, alg: key.algorithm.hash.name.replace("SHA-", "HS"), kty: "oct", k };
  },

  /** @type {(algorithm: Algorithm, key: CryptoKey, data: unknown) => Promise<ArrayBuffer>} */
  sign: async (algorithm, key, data) => hmac(algorithm, key, data, "sign").buffer,

  /** @type {(algorithm: Algorithm, key: CryptoKey, signature: unknown, data: unknown) => Promise<boolean>} */
  async verify(algorithm, key, signature, data) {
    const [expected, given] = [hmac(algorithm, key, data, "verify"), needBytes(signature, "the signature")];
    // Every byte is looked at, so the time tells nothing about where they differ.
    return expected.reduce((bits, byte, index) => bits | (byte ^ given[index]), expected.length ^ given.length) === 0;
  },
};

for (const name of ["encrypt", "decrypt", "deriveBits", "deriveKey", "wrapKey", "unwrapKey"]) {
  Object(subtle)[name] = () => Promise.reject(unsupported(`crypto.subtle.${name}`, "a bundled library"));
}

export const crypto = {
  subtle,

  /** @type {(array: any) => unknown} */
  getRandomValues(array) {
    const bytes = /^(Big)?(Int|Uint)/.test(array?.[Symbol.toStringTag]) && asBytes(array);
    if (!bytes) throw new DOMException("the argument must be an integer typed array", "TypeMismatchError");
    if (bytes.length > MAX_RANDOM) throw new DOMException(`at most ${MAX_RANDOM} bytes at once`, "QuotaExceededError");
    bytes.set(host.random(bytes.length));
    return array;
  },

  randomUUID() {
    const bytes = host.random(16);
    bytes[6] = (bytes[6] & 0x0f) | 0x40;
    bytes[8] = (bytes[8] & 0x3f) | 0x80;
    const hex = bytes.toHex();
    return [hex.slice(0, 8), hex.slice(8, 12), hex.slice(12, 16), hex.slice(16, 20), hex.slice(20)].join("-");
  },
};
