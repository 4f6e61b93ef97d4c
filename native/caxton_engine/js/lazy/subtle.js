// The algorithms of `crypto.subtle` other than digests and HMAC.

import { needBytes } from "../bytes.js";
import { crypto } from "../crypto.js";
import { TextDecoder, TextEncoder } from "../encoding.js";
import host from "../host.js";
import { CryptoKey, HASHES, hashOf, nameOf, partsOf, unsupported } from "../keys.js";
import { publicLength, read, write } from "./key-formats.js";

/** @typedef {import("../keys.js").Algorithm} Algorithm */
/** @typedef {import("../host.js").Bytes} Bytes */

const SIGNING = { public: ["verify"], private: ["sign"] };
const DERIVING = { secret: ["deriveBits", "deriveKey"] };
const NONE = new Uint8Array();

/** @type {Record<string, Record<string, string[]>>} The usages that each type of key can have. */
const USAGES = {
  "RSASSA-PKCS1-v1_5": SIGNING,
  "RSA-PSS": SIGNING,
  "RSA-OAEP": { public: ["encrypt", "wrapKey"], private: ["decrypt", "unwrapKey"] },
  ECDSA: SIGNING,
  Ed25519: SIGNING,
  "AES-GCM": { secret: ["encrypt", "decrypt", "wrapKey", "unwrapKey"] },
  HKDF: DERIVING,
  PBKDF2: DERIVING,
};

/** @type {(algorithm: Algorithm) => string} */
function knownName(algorithm) {
  const names = Object.keys(USAGES);
  const name = names.find((known) => known.toUpperCase() === nameOf(algorithm));
  if (!name) throw unsupported(`the algorithm ${nameOf(algorithm)}`, `HMAC, ${names.join(", ")}`);
  return name;
}

/** @type {(algorithm: Algorithm) => string} */
function familyOf(algorithm) {
  const name = knownName(algorithm);
  if (name !== "ECDSA") return name.startsWith("RSA") ? "RSA" : name === "Ed25519" ? name : "secret";
  if (["P-256", "P-384"].includes(algorithm.namedCurve)) return algorithm.namedCurve;
  throw unsupported(`the curve ${algorithm.namedCurve}`, "P-256 or P-384");
}

/** @type {(why: string) => never} */
function fail(why) {
  throw new DOMException(why, "OperationError");
}

/** @type {(algorithm: Algorithm, parts: Bytes[]) => object} */
function describe(algorithm, [first, second]) {
  const name = knownName(algorithm);
  if (name === "ECDSA") return { name, namedCurve: algorithm.namedCurve };
  if (name === "AES-GCM") {
    if (![16, 24, 32].includes(first.length))
      throw new DOMException("an AES key has 128, 192 or 256 bits", "DataError");
    return { name, length: first.length * 8 };
  }
  if (!name.startsWith("RSA")) return { name };
  const modulusLength = BigInt(`0x${first.toHex()}`).toString(2).length;
  return { name, modulusLength, publicExponent: second.slice(), hash: { name: hashOf(algorithm.hash) } };
}

/** @type {(algorithm: Algorithm, parts: Bytes[], extractable: boolean, usages: string[]) => CryptoKey} */
function newKey(algorithm, parts, extractable, usages) {
  const family = familyOf(algorithm);
  const type = family === "secret" ? family : parts.length > publicLength(family) ? "private" : "public";
  return new CryptoKey(
    type,
    describe(algorithm, parts),
    parts,
    extractable,
    usages,
    USAGES[knownName(algorithm)][type],
  );
}

/** @type {(format: string, data: any, algorithm: Algorithm, extractable: boolean, usages: string[]) => CryptoKey} */
export const importKey = (format, data, algorithm, extractable, usages) =>
  newKey(algorithm, read(familyOf(algorithm), format, data), extractable, usages);

/** @type {(format: string, key: CryptoKey) => object} */
export function exportKey(format, key) {
  const exported = write(familyOf(key.algorithm), format, partsOf(key, "export"));
  if (format !== "jwk") return exported;
  const { name, hash, length } = key.algorithm;
  const bits = hash?.name.slice("SHA-".length);
  /** @type {Record<string, string>} */
  const names = {
    "RSASSA-PKCS1-v1_5": `RS${bits}`,
    "RSA-PSS": `PS${bits}`,
    "RSA-OAEP": bits === "1" ? name : `${name}-${bits}`,
    "AES-GCM": `A${length}GCM`,
  };
  return { key_ops: [...key.usages], ext: true, ...exported, ...(name in names && { alg: names[name] }) };
}

/** @type {(algorithm: Algorithm, extractable: boolean, usages: string[]) => object} */
export function generateKey(algorithm, extractable, usages) {
  const [name, family] = [knownName(algorithm), familyOf(algorithm)];
  if (name === "AES-GCM") {
    if (![128, 192, 256].includes(algorithm.length)) fail("an AES key has 128, 192 or 256 bits");
    return newKey(algorithm, [host.random(algorithm.length / 8)], extractable, usages);
  }
  if (family === "secret") throw unsupported(`generating a key for ${name}`, "importKey");
  if (family === "RSA") {
    const usual = /^(00)*010001$/.test(needBytes(algorithm.publicExponent, "publicExponent").toHex());
    if (!usual || !(algorithm.modulusLength >= 512 && algorithm.modulusLength <= 4096)) {
      throw unsupported("such an RSA key", "the exponent 65537 and from 512 to 4096 bits");
    }
  }
  const parts = host.generateKey(family, algorithm.modulusLength ?? 0) ?? fail("the key could not be made");
  const forPublic = (/** @type {string} */ usage) => USAGES[name].public.includes(usage);
  return {
    publicKey: newKey(algorithm, parts.slice(0, publicLength(family)), true, usages.filter(forPublic)),
    privateKey: newKey(
      algorithm,
      parts,
      extractable,
      usages.filter((usage) => !forPublic(usage)),
    ),
  };
}

/** @type {(algorithm: Algorithm, key: CryptoKey, usage: string) => [string, Bytes[], string, number | undefined]} */
function signer(algorithm, key, usage) {
  const [name, parts] = [knownName(algorithm), partsOf(key, usage, algorithm)];
  if (name === "RSA-PSS" && !(algorithm.saltLength >= 0)) throw new TypeError("RSA-PSS needs a saltLength");
  const hash = name === "Ed25519" ? "" : hashOf(key.algorithm.hash ?? algorithm.hash);
  return [familyOf(key.algorithm), parts, hash, name === "RSA-PSS" ? algorithm.saltLength : undefined];
}

/** @type {(algorithm: Algorithm, key: CryptoKey, data: unknown) => ArrayBuffer} */
export const sign = (algorithm, key, data) =>
  (host.sign(...signer(algorithm, key, "sign"), needBytes(data, "the data")) ?? fail("the key is too short")).buffer;

/** @type {(algorithm: Algorithm, key: CryptoKey, signature: unknown, data: unknown) => boolean} */
export const verify = (algorithm, key, signature, data) =>
  host.verify(...signer(algorithm, key, "verify"), needBytes(data, "the data"), needBytes(signature, "the signature"));

/** @type {(usage: string, algorithm: Algorithm, key: CryptoKey, data: unknown) => ArrayBuffer} */
function cipher(usage, algorithm, key, data) {
  const [name, parts, bytes] = [knownName(algorithm), partsOf(key, usage, algorithm), needBytes(data, "the data")];
  if (name === "RSA-OAEP") {
    const label = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(algorithm.label ?? NONE);
    const output = host.rsaOaep(parts, key.algorithm.hash.name, label, bytes);
    return (output ?? fail("the data is too long for this key, or was not encrypted for it")).buffer;
  }
  const [iv, associated] = [
    needBytes(algorithm.iv, "iv"),
    needBytes(algorithm.additionalData ?? NONE, "additionalData"),
  ];
  if (![12, 16].includes(iv.length) || (algorithm.tagLength ?? 128) !== 128) {
    throw unsupported("such an iv or tagLength", "an iv of 12 or 16 bytes and a tag of 128 bits");
  }
  const output = host.aesGcm(usage === "encrypt" || usage === "wrapKey", parts[0], iv, associated, bytes);
  return (output ?? fail("the data is damaged, or was not encrypted with this key")).buffer;
}

export const encrypt = cipher.bind(null, "encrypt");
export const decrypt = cipher.bind(null, "decrypt");

/** @type {(usage: string, algorithm: Algorithm, key: CryptoKey, bits: number) => ArrayBuffer} */
function derive(usage, algorithm, key, bits) {
  const [name, [secret]] = [knownName(algorithm), partsOf(key, usage, algorithm)];
  const [hash, salt] = [hashOf(algorithm.hash), needBytes(algorithm.salt, "salt")];
  if (!(bits > 0 && bits % 8 === 0)) fail("the length must be a multiple of 8 bits");
  if (name === "HKDF") {
    const output = host.hkdf(hash, secret, salt, needBytes(algorithm.info, "info"), bits / 8);
    return (output ?? fail("the length is more than HKDF can give")).buffer;
  }
  if (!(algorithm.iterations >= 1)) fail("PBKDF2 needs at least one iteration");
  return host.pbkdf2(hash, secret, salt, algorithm.iterations, bits / 8).buffer;
}

export const deriveBits = derive.bind(null, "deriveBits");

/** @type {(algorithm: Algorithm, key: CryptoKey, wanted: Algorithm, extractable: boolean, usages: string[]) => Promise<CryptoKey>} */
export function deriveKey(algorithm, key, wanted, extractable, usages) {
  const bits = wanted.length ?? (nameOf(wanted) === "HMAC" ? HASHES.get(hashOf(wanted.hash)) : undefined);
  return crypto.subtle.importKey("raw", derive("deriveKey", algorithm, key, bits), wanted, extractable, usages);
}

/** @type {(format: string, key: CryptoKey, wrapping: CryptoKey, algorithm: Algorithm) => Promise<ArrayBuffer>} */
export async function wrapKey(format, key, wrapping, algorithm) {
  const exported = await crypto.subtle.exportKey(format, key);
  const bytes = format === "jwk" ? new TextEncoder().encode(JSON.stringify(exported)) : exported;
  return cipher("wrapKey", algorithm, wrapping, bytes);
}

/** @type {(format: string, data: unknown, wrapping: CryptoKey, algorithm: Algorithm, ...rest: [Algorithm, boolean, string[]]) => Promise<CryptoKey>} */
export function unwrapKey(format, data, wrapping, algorithm, ...rest) {
  const bytes = cipher("unwrapKey", algorithm, wrapping, data);
  return crypto.subtle.importKey(
    format,
    format === "jwk" ? JSON.parse(new TextDecoder().decode(bytes)) : bytes,
    ...rest,
  );
}
