// What a guest gets from `import … from "node:crypto"`: hashes, HMAC, key derivation and randomness.

import { needBytes } from "../bytes.js";
import { crypto as webcrypto, sameBytes } from "../crypto.js";
import host from "../host.js";
import { hashOf } from "../keys.js";
import { Buffer } from "./buffer.js";
import { encoding, joinBytes } from "./encodings.js";

const HASHES = ["md5", "sha1", "sha224", "sha256", "sha384", "sha512"];
const MAX_RANGE = 2 ** 48;

/** @type {(name: string) => string} */
function hashName(name) {
  const plain = `${name}`.toLowerCase().replace(/^rsa-|-/g, "");
  if (!HASHES.includes(plain)) throw new Error(`the hash ${name} is not supported; use ${HASHES.join(", ")}`);
  return plain.toUpperCase().replace("SHA", "SHA-");
}

/** @type {(data: unknown, name?: string) => Uint8Array} */
const bytesOf = (data, name) =>
  typeof data === "string" ? encoding(name).encode(data) : needBytes(data, "data that is not a string");

/** @type {(bytes: Uint8Array, name?: string) => any} */
const output = (bytes, name) =>
  name && name !== "buffer" ? encoding(name).decode(bytes) : Object(Buffer).from(bytes.buffer);

/** @type {(callback: any, value: unknown) => any} Node's functions return their value unless they have a callback. */
const answer = (callback, value) => (callback ? queueMicrotask(() => callback(null, value)) : value);

class Hash {
  #finish;
  /** @type {Uint8Array[] | undefined} */
  #chunks;

  /**
   * @param {(data: Uint8Array) => Uint8Array} finish
   * @param {Uint8Array[]} chunks
   */
  constructor(finish, chunks = []) {
    this.#finish = finish;
    this.#chunks = chunks;
  }

  #open() {
    if (!this.#chunks) throw Object.assign(new Error("Digest already called"), { code: "ERR_CRYPTO_HASH_FINALIZED" });
    return this.#chunks;
  }

  /** @type {(data: unknown, name?: string) => this} */
  update(data, name) {
    this.#open().push(new Uint8Array(bytesOf(data, name)));
    return this;
  }

  copy() {
    return new Hash(this.#finish, [...this.#open()]);
  }

  /** @param {string} [name] */
  digest(name) {
    const data = joinBytes(this.#open());
    this.#chunks = undefined;
    return output(this.#finish(data), name);
  }
}

/** @param {string} algorithm */
export const createHash = (algorithm) => new Hash(host.digest.bind(host, hashName(algorithm)));

/** @type {(algorithm: string, key: unknown) => Hash} */
export const createHmac = (algorithm, key) =>
  new Hash(host.hmac.bind(host, hashName(algorithm), new Uint8Array(bytesOf(key))));

/** @type {(algorithm: string, data: unknown, name?: string) => any} */
export const hash = (algorithm, data, name = "hex") => createHash(algorithm).update(data).digest(name);

export const getHashes = () => [...HASHES];

/** @type {(size: number, callback?: Function) => any} */
export function randomBytes(size, callback) {
  if (!(size >= 0 && size < 2 ** 31)) throw new RangeError("the size must be a number from 0");
  return answer(callback, output(host.random(Math.trunc(size))));
}

/** @type {(buffer: any, offset?: number, size?: number) => unknown} */
export function randomFillSync(buffer, offset = 0, size) {
  const unit = buffer?.BYTES_PER_ELEMENT ?? 1;
  const bytes = needBytes(buffer, "the buffer");
  bytes.set(host.random(size === undefined ? bytes.length - offset * unit : size * unit), offset * unit);
  return buffer;
}

/** @type {(...args: any[]) => any} It takes a minimum if any, a maximum, and a callback if any. */
export function randomInt(...args) {
  const callback = typeof args.at(-1) === "function" ? args.pop() : undefined;
  const [min, max] = args.length > 1 ? args : [0, args[0]];
  const range = max - min;
  if (!Number.isSafeInteger(min) || !Number.isSafeInteger(max) || range <= 0 || range >= MAX_RANGE) {
    throw new RangeError("randomInt takes integers, with a maximum above the minimum by less than 2 ** 48");
  }
  // A draw from the last, partial span of the range would favour small numbers.
  for (;;) {
    const drawn = parseInt(host.random(6).toHex(), 16);
    if (drawn < MAX_RANGE - (MAX_RANGE % range)) return answer(callback, min + (drawn % range));
  }
}

/** @type {(left: unknown, right: unknown) => boolean} */
export function timingSafeEqual(left, right) {
  const [first, second] = [needBytes(left, "each argument"), needBytes(right, "each argument")];
  if (first.length !== second.length) throw new RangeError("Input buffers must have the same byte length");
  return sameBytes(first, second);
}

/** @type {(password: unknown, salt: unknown, rounds: number, length: number, algorithm: string) => any} */
export function pbkdf2Sync(password, salt, rounds, length, algorithm) {
  if (!(rounds >= 1 && length >= 0)) throw new RangeError("pbkdf2 needs at least one iteration, and a length");
  return output(host.pbkdf2(hashOf(hashName(algorithm)), bytesOf(password), bytesOf(salt), rounds, length));
}

/** @type {(password: unknown, salt: unknown, rounds: number, length: number, algorithm: string, callback: Function) => void} */
export const pbkdf2 = (password, salt, rounds, length, algorithm, callback) =>
  answer(callback, pbkdf2Sync(password, salt, rounds, length, algorithm));

/** @type {(algorithm: string, key: unknown, salt: unknown, info: unknown, length: number) => ArrayBuffer} */
export function hkdfSync(algorithm, key, salt, info, length) {
  const bytes = host.hkdf(hashOf(hashName(algorithm)), bytesOf(key), bytesOf(salt), bytesOf(info), length);
  if (!bytes) throw new RangeError("the length is more than HKDF can give");
  return bytes.buffer;
}

export const { getRandomValues, randomUUID, subtle } = webcrypto;
export { webcrypto };

/** @type {(name: string) => () => never} */
const missing = (name) => () => {
  throw new Error(`crypto.${name} does not exist here; use crypto.subtle, which has AES-GCM, RSA, ECDSA and Ed25519`);
};

export const createCipheriv = missing("createCipheriv");
export const createDecipheriv = missing("createDecipheriv");
export const createSign = missing("createSign");
export const createVerify = missing("createVerify");

export default {
  createCipheriv,
  createDecipheriv,
  createHash,
  createHmac,
  createSign,
  createVerify,
  getHashes,
  getRandomValues,
  hash,
  hkdfSync,
  pbkdf2,
  pbkdf2Sync,
  randomBytes,
  randomFillSync,
  randomInt,
  randomUUID,
  subtle,
  timingSafeEqual,
  webcrypto,
};
