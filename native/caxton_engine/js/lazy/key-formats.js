// Reads and writes the parts of a key in Web Crypto's formats.

import { needBytes } from "../bytes.js";
import host from "../host.js";
import { unsupported } from "../keys.js";

/** @typedef {import("../host.js").Bytes} Bytes */

/** For each type of JWK, the fields of a public key and the further ones of a private key, in the order of the parts. */
const FIELDS = {
  oct: [[], ["k"]],
  RSA: [
    ["n", "e"],
    ["d", "p", "q", "dp", "dq", "qi"],
  ],
  EC: [["x", "y"], ["d"]],
  OKP: [["x"], ["d"]],
};

/**
 * `family` is "secret", "RSA", or the name of a curve.
 * @type {(family: string) => keyof typeof FIELDS}
 */
const typeOf = (family) => Object({ secret: "oct", RSA: "RSA", Ed25519: "OKP" })[family] ?? "EC";

/** @type {(family: string) => number} */
export const publicLength = (family) => FIELDS[typeOf(family)][0].length;

/** @type {(why: string) => DOMException} */
const invalid = (why) => new DOMException(why, "DataError");

/** @type {(family: string, format: string) => void} */
function needFormat(family, format) {
  const formats = family === "secret" ? ["raw", "jwk"] : ["jwk", "spki", "pkcs8", ...(family === "RSA" ? [] : ["raw"])];
  if (!formats.includes(format)) throw unsupported(`the format ${format} for this key`, formats.join(", "));
}

/** @type {(family: string, format: string, data: any) => Bytes[]} */
export function read(family, format, data) {
  needFormat(family, format);
  if (format === "jwk") return readJwk(family, data);
  const bytes = needBytes(data, "the key");
  const parts = family === "secret" ? [new Uint8Array(bytes)] : host.decodeKey(family, format, bytes);
  if (!parts) throw invalid(`the data is not a ${family} key in the format ${format}`);
  return parts;
}

/** @type {(family: string, jwk: any) => Bytes[]} */
function readJwk(family, jwk) {
  const type = typeOf(family);
  if (jwk?.kty !== type) throw invalid(`the JWK's "kty" must be "${type}"`);
  if ((type === "EC" || type === "OKP") && jwk.crv !== family) throw invalid(`the JWK's "crv" must be "${family}"`);
  const secret = type === "oct" || jwk.d !== undefined;
  const parts = (secret ? FIELDS[type].flat() : FIELDS[type][0]).map((field) => {
    if (!/^[\w+/-]+=*$/.test(jwk[field] ?? "")) throw invalid(`the JWK's "${field}" must be Base64url`);
    return Uint8Array.fromBase64(jwk[field].replaceAll("-", "+").replaceAll("_", "/"));
  });
  if (type !== "oct" && !host.encodeKey(family, secret ? "pkcs8" : "spki", parts)) {
    throw invalid(`the JWK is not a valid ${family} key`);
  }
  return parts;
}

/** @type {(family: string, format: string, parts: Bytes[]) => any} */
export function write(family, format, parts) {
  needFormat(family, format);
  const type = typeOf(family);
  if (format === "jwk") {
    const names = FIELDS[type].flat();
    const fields = parts.map((part, n) => [names[n], part.toBase64({ alphabet: "base64url", omitPadding: true })]);
    return { kty: type, ...((type === "EC" || type === "OKP") && { crv: family }), ...Object.fromEntries(fields) };
  }
  if (family === "secret") return parts[0].slice().buffer;
  const secret = parts.length > publicLength(family);
  if (secret !== (format === "pkcs8")) {
    throw new DOMException(`a ${secret ? "private" : "public"} key has no format ${format}`, "InvalidAccessError");
  }
  return host.encodeKey(family, format, parts)?.buffer;
}
