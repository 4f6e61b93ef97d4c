// Blob and File.

import { asBytes } from "../bytes.js";
import { TextDecoder, TextEncoder } from "../encoding.js";
import { lazy } from "../lazy.js";
import { joinBytes } from "./encodings.js";

/** @type {(blob: Blob) => Uint8Array<ArrayBuffer>} The blob's own bytes, which must not be changed. */
export let bytesOfBlob;

/** @type {(bytes: Uint8Array) => any} */
export const streamOf = (bytes) => lazy("readable").ReadableStream.from(bytes.length > 0 ? [bytes] : []);

export class Blob {
  #bytes;
  #type;

  /**
   * @param {Iterable<unknown>} parts
   * @param {{ type?: string }} [options]
   */
  constructor(parts = [], options) {
    if (typeof parts !== "object") throw new TypeError("a Blob is made from a list of parts");
    const encoder = new TextEncoder();
    const chunks = [...parts].map((part) =>
      part instanceof Blob ? part.#bytes : (asBytes(part) ?? encoder.encode(`${part}`)),
    );
    /** @type {Uint8Array<ArrayBuffer>} */
    this.#bytes = joinBytes(chunks);
    const type = `${options?.type ?? ""}`;
    this.#type = /^[ -~]*$/.test(type) ? type.toLowerCase() : "";
  }

  static {
    bytesOfBlob = (blob) => blob.#bytes;
  }

  get size() {
    return this.#bytes.length;
  }

  get type() {
    return this.#type;
  }

  /** @type {(start?: number, end?: number, type?: string) => Blob} */
  slice(start, end, type) {
    return new Blob([this.#bytes.subarray(start, end)], { type });
  }

  async bytes() {
    return this.#bytes.slice();
  }

  async arrayBuffer() {
    return this.#bytes.slice().buffer;
  }

  async text() {
    return new TextDecoder().decode(this.#bytes);
  }

  stream() {
    return streamOf(this.#bytes.slice());
  }

  get [Symbol.toStringTag]() {
    return "Blob";
  }
}

export class File extends Blob {
  #name;
  #lastModified;

  /**
   * @param {Iterable<unknown>} parts
   * @param {string} name
   * @param {{ type?: string, lastModified?: number }} [options]
   */
  constructor(parts, name, options) {
    if (name === undefined) throw new TypeError("a File needs a name");
    super(parts, options);
    this.#name = `${name}`;
    this.#lastModified = Number(options?.lastModified ?? Date.now());
  }

  get name() {
    return this.#name;
  }

  get lastModified() {
    return this.#lastModified;
  }

  get [Symbol.toStringTag]() {
    return "File";
  }
}
