import { asText, needBytes } from "./bytes.js";
import host from "./host.js";

export class TextEncoder {
  get encoding() {
    return "utf-8";
  }

  /** @param {unknown} text */
  encode(text = "") {
    return host.encodeText(asText(text));
  }

  /** @type {(text: string, target: Uint8Array) => { read: number, written: number }} */
  encodeInto(text, target) {
    // Each UTF-16 unit takes a byte at least, and one more keeps a pair whole.
    const bytes = this.encode(`${text}`.slice(0, target.length + 1));
    let written = Math.min(bytes.length, target.length);
    while (written < bytes.length && (bytes[written] & 0xc0) === 0x80) written--;
    const fitted = bytes.subarray(0, written);
    target.set(fitted);
    return { read: new TextDecoder("utf-8", { ignoreBOM: true }).decode(fitted).length, written };
  }
}

export class TextDecoder {
  #decoder;
  #fatal;
  #ignoreBOM;

  /**
   * @param {string} label
   * @param {{ fatal?: boolean, ignoreBOM?: boolean }} [options]
   */
  constructor(label = "utf-8", options) {
    this.#fatal = Boolean(options?.fatal);
    this.#ignoreBOM = Boolean(options?.ignoreBOM);
    const decoder = host.textDecoder(asText(label), this.#fatal, this.#ignoreBOM);
    if (!decoder) throw new RangeError(`the encoding "${label}" is not supported`);
    this.#decoder = decoder;
  }

  get encoding() {
    return this.#decoder.encoding;
  }

  get fatal() {
    return this.#fatal;
  }

  get ignoreBOM() {
    return this.#ignoreBOM;
  }

  /** @type {(input?: unknown, options?: { stream?: boolean }) => string} */
  decode(input = new Uint8Array(), options) {
    const text = this.#decoder.decode(needBytes(input, "the input"), !options?.stream);
    if (text === undefined) throw new TypeError(`the data is not valid ${this.encoding}`);
    return text;
  }
}
