// Node's encodings of text as bytes. Like Node's, they skip what they cannot read, and never throw for it.

import { TextDecoder, TextEncoder } from "../encoding.js";

/** @typedef {{ encode(text: string): Uint8Array, decode(bytes: Uint8Array): string }} Encoding */

/** `String.fromCharCode` takes its codes as arguments, so it is given this many at once. */
const PIECE = 8192;

/** @param {Uint8Array | Uint16Array} codes */
function fromCodes(codes) {
  let text = "";
  for (let start = 0; start < codes.length; start += PIECE) {
    text += Reflect.apply(String.fromCharCode, null, codes.subarray(start, start + PIECE));
  }
  return text;
}

/** @type {<T extends Uint8Array | Uint16Array>(codes: T, text: string) => T} */
function fillCodes(codes, text) {
  for (let index = 0; index < codes.length; index++) codes[index] = text.charCodeAt(index);
  return codes;
}

/** @param {string} text */
function fromBase64(text) {
  const digits = text
    .split("=", 1)[0]
    .replaceAll("-", "+")
    .replaceAll("_", "/")
    .replace(/[^A-Za-z0-9+/]+/g, "");
  return Uint8Array.fromBase64(digits.length % 4 === 1 ? digits.slice(0, -1) : digits);
}

/** @param {string} text */
function fromHex(text) {
  const end = text.search(/[^0-9a-fA-F]/);
  return Uint8Array.fromHex(text.slice(0, (end < 0 ? text.length : end) & ~1));
}

/** @type {Encoding} */
const utf8 = {
  encode: (text) => new TextEncoder().encode(text),
  decode: (bytes) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes),
};
/** @type {Encoding} */
const latin1 = { encode: (text) => fillCodes(new Uint8Array(text.length), text), decode: fromCodes };
/** @type {Encoding} */
const utf16 = {
  encode: (text) => new Uint8Array(fillCodes(new Uint16Array(text.length), text).buffer),
  decode: (bytes) => fromCodes(new Uint16Array(new Uint8Array(bytes).buffer, 0, bytes.length >> 1)),
};

/** @type {Map<string, Encoding>} */
export const ENCODINGS = new Map([
  ["utf8", utf8],
  ["utf-8", utf8],
  ["latin1", latin1],
  ["binary", latin1],
  ["ascii", { ...latin1, decode: (bytes) => fromCodes(bytes.map((byte) => byte & 0x7f)) }],
  ["utf16le", utf16],
  ["utf-16le", utf16],
  ["ucs2", utf16],
  ["ucs-2", utf16],
  ["hex", { encode: fromHex, decode: (bytes) => bytes.toHex() }],
  ["base64", { encode: fromBase64, decode: (bytes) => bytes.toBase64() }],
  [
    "base64url",
    { encode: fromBase64, decode: (bytes) => bytes.toBase64({ alphabet: "base64url", omitPadding: true }) },
  ],
]);

/** @type {(name: unknown) => Encoding} */
export function encoding(name) {
  const found = ENCODINGS.get(`${name || "utf8"}`.toLowerCase());
  if (!found) throw Object.assign(new TypeError(`Unknown encoding: ${name}`), { code: "ERR_UNKNOWN_ENCODING" });
  return found;
}

/** @type {(chunks: Uint8Array[]) => Uint8Array<ArrayBuffer>} */
export function joinBytes(chunks) {
  const joined = new Uint8Array(chunks.reduce((sum, chunk) => sum + chunk.length, 0));
  let offset = 0;
  for (const chunk of chunks) {
    joined.set(chunk, offset);
    offset += chunk.length;
  }
  return joined;
}
