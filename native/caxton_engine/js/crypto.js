// Web Crypto: random values, digests and HMAC. The other algorithms are in `lazy/subtle.js`.

import { asBytes, needBytes } from "./bytes.js";
import host from "./host.js";
import { CryptoKey, HASHES, hashOf, nameOf, partsOf, unsupported } from "./keys.js";
import { lazy } from "./lazy.js";

/** @typedef {import("./keys.js").Algorithm} Algorithm */

const MAX_RANDOM = 65536;

/** @type {(algorithm: Algorithm) => boolean} */
const isHmac = (algorithm) => nameOf(algorithm) === "HMAC";

/** @type {(algorithm: Algorithm, secret: Uint8Array, extractable: boolean, usages: string[]) => CryptoKey} */
function hmacKey(algorithm, secret, extractable, usages) {
  if (secret.length === 0) throw new DOMException("an HMAC key cannot be empty", "DataError");
  const described = { name: "HMAC", hash: { name: hashOf(algorithm.hash) }, length: secret.length * 8 };
  return new CryptoKey("secret", described, [new Uint8Array(secret)], extractable, usages, ["sign", "verify"]);
}

/** @type {(key: CryptoKey, data: unknown, usage: string) => Uint8Array<ArrayBuffer>} */
function hmac(key, data, usage) {
  const [secret] = partsOf(key, usage, "HMAC");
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
    if (!isHmac(algorithm)) return lazy("subtle").importKey(format, data, algorithm, extractable, usages);
    needFormat(format);
    const secret =
      format === "raw" ? needBytes(data, "the key") : Uint8Array.fromBase64(data.k, { alphabet: "base64url" });
    return hmacKey(algorithm, secret, extractable, usages);
  },

  /** @type {(algorithm: Algorithm, extractable: boolean, usages: string[]) => Promise<object>} */
  async generateKey(algorithm, extractable, usages) {
    if (!isHmac(algorithm)) return lazy("subtle").generateKey(algorithm, extractable, usages);
    const bits = algorithm.length ?? HASHES.get(hashOf(algorithm.hash));
    return hmacKey(algorithm, host.random(Math.ceil(bits / 8)), extractable, usages);
  },

  /** @type {(format: string, key: CryptoKey) => Promise<object>} */
  async exportKey(format, key) {
    const [secret] = partsOf(key, "export");
    if (!isHmac(key.algorithm)) return lazy("subtle").exportKey(format, key);
    needFormat(format);
    if (format === "raw") return secret.slice().buffer;
    const k = secret.toBase64({ alphabet: "base64url", omitPadding: true });
    return { key_ops: [...key.usages], ext: true, alg: key.algorithm.hash.name.replace("SHA-", "HS"), kty: "oct", k };
  },

  /** @type {(algorithm: Algorithm, key: CryptoKey, data: unknown) => Promise<ArrayBuffer>} */
  sign: async (algorithm, key, data) =>
    isHmac(algorithm) ? hmac(key, data, "sign").buffer : lazy("subtle").sign(algorithm, key, data),

  /** @type {(algorithm: Algorithm, key: CryptoKey, signature: unknown, data: unknown) => Promise<boolean>} */
  async verify(algorithm, key, signature, data) {
    if (!isHmac(algorithm)) return lazy("subtle").verify(algorithm, key, signature, data);
    return sameBytes(hmac(key, data, "verify"), needBytes(signature, "the signature"));
  },
};

for (const name of ["encrypt", "decrypt", "deriveBits", "deriveKey", "wrapKey", "unwrapKey"]) {
  Object(subtle)[name] = async (/** @type {unknown[]} */ ...args) => lazy("subtle")[name](...args);
}

/**
 * Looks at every byte, so that the time tells nothing about where they differ.
 * @type {(expected: Uint8Array, given: Uint8Array) => boolean}
 */
export const sameBytes = (expected, given) =>
  expected.reduce((bits, byte, index) => bits | (byte ^ given[index]), expected.length ^ given.length) === 0;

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
