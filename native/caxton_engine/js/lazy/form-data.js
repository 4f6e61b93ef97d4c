// FormData, and its encoding as `multipart/form-data`.

import { asText } from "../bytes.js";
import host from "../host.js";
import { Blob, bytesOfBlob, File } from "./blob.js";
import { encoding } from "./encodings.js";

/** @typedef {[name: string, value: string | File]} Entry */

/** @type {(name: unknown, value: any, filename?: string) => Entry} */
function entry(name, value, filename) {
  if (!(value instanceof Blob)) return [asText(name), asText(value)];
  if (value instanceof File && filename === undefined) return [asText(name), value];
  return [asText(name), new File([value], filename ?? "blob", { type: value.type })];
}

export class FormData {
  /** @type {Entry[]} */
  #entries = [];

  /** @type {(name: string, value: unknown, filename?: string) => void} */
  append(name, value, filename) {
    this.#entries.push(entry(name, value, filename));
  }

  /** @type {(name: string, value: unknown, filename?: string) => void} */
  set(name, value, filename) {
    const first = this.#entries.findIndex(([key]) => key === `${name}`);
    if (first >= 0) this.delete(name);
    this.#entries.splice(first < 0 ? this.#entries.length : first, 0, entry(name, value, filename));
  }

  /** @param {string} name */
  delete(name) {
    this.#entries = this.#entries.filter(([key]) => key !== `${name}`);
  }

  /** @param {string} name */
  get(name) {
    return this.#entries.find(([key]) => key === `${name}`)?.[1] ?? null;
  }

  /** @param {string} name */
  getAll(name) {
    return this.#entries.filter(([key]) => key === `${name}`).map(([, value]) => value);
  }

  /** @param {string} name */
  has(name) {
    return this.get(name) !== null;
  }

  /** @returns {IteratorObject<Entry>} */
  entries() {
    return this.#entries.values().map(([name, value]) => [name, value]);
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
    return "FormData";
  }
}

/** @type {(text: string) => string} */
const withCrlf = (text) => text.replace(/\r\n?|\n/g, "\r\n");

/** @type {(name: string) => string} */
const quote = (name) => `"${name.replace(/["\r\n]/g, encodeURIComponent)}"`;

/** @type {(form: FormData) => [bytes: Uint8Array, type: string]} */
export function toMultipart(form) {
  const boundary = `----formdata-${host.random(16).toHex()}`;
  const parts = [...form].flatMap(([name, value]) => {
    const head = `--${boundary}\r\nContent-Disposition: form-data; name=${quote(withCrlf(name))}`;
    if (typeof value === "string") return [`${head}\r\n\r\n${withCrlf(value)}\r\n`];
    const type = value.type || "application/octet-stream";
    return [`${head}; filename=${quote(value.name)}\r\nContent-Type: ${type}\r\n\r\n`, value, "\r\n"];
  });
  return [bytesOfBlob(new Blob([...parts, `--${boundary}--\r\n`])), `multipart/form-data; boundary=${boundary}`];
}

/** @type {(bytes: Uint8Array, type: string) => FormData} */
export function fromBody(bytes, type) {
  const [form, latin1, utf8] = [new FormData(), encoding("latin1"), encoding("utf8")];
  if (/^application\/x-www-form-urlencoded/i.test(type)) {
    for (const [name, value] of host.parseQuery(utf8.decode(bytes))) form.append(name, value);
    return form;
  }
  const boundary = /^multipart\/form-data.*?;\s*boundary="?([^";]+)/i.exec(type)?.[1];
  if (!boundary) throw new TypeError(`a body of the type "${type}" is not a form`);
  // Latin-1 has one character for each byte, so the body can be cut up as text.
  const [, ...parts] = `\r\n${latin1.decode(bytes)}`.split(`\r\n--${boundary}`);
  if (!parts.pop()?.startsWith("--")) throw new TypeError("the form is cut off");
  for (const part of parts) {
    const end = part.indexOf("\r\n\r\n");
    const [head, content] = [utf8.decode(latin1.encode(part.slice(0, end))), latin1.encode(part.slice(end + 4))];
    const [name, filename] = [
      parameter(head, /;\s*name=("[^"]*"|[^;\s]+)/i),
      parameter(head, /;\s*filename=("[^"]*"|[^;\s]+)/i),
    ];
    if (end < 0 || name === undefined) throw new TypeError("a part of the form has no name");
    const type = /^content-type:\s*(.*)/im.exec(head)?.[1] ?? "text/plain";
    form.append(name, filename === undefined ? utf8.decode(content) : new File([content], filename, { type }));
  }
  return form;
}

/** @type {(head: string, pattern: RegExp) => string | undefined} */
const parameter = (head, pattern) =>
  pattern
    .exec(head)?.[1]
    .replaceAll('"', "")
    .replace(/%(22|0D|0A)/g, decodeURIComponent);
