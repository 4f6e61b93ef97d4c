// What a request and a response have in common. A body stays bytes until someone asks for its stream.

import { asBytes } from "../bytes.js";
import { TextDecoder, TextEncoder } from "../encoding.js";
import { lazy } from "../lazy.js";
import { Headers } from "./headers.js";

/**
 * Going by the tag loads no class that the guest has not used.
 * @type {(body: any) => [content: any, type?: string]}
 */
function extract(body) {
  switch (body[Symbol.toStringTag]) {
    case "ReadableStream":
      if (lazy("readable").isUsed(body) || body.locked) throw new TypeError("the body's stream is in use");
      return [body];
    case "Blob":
    case "File":
      return [lazy("blob").bytesOfBlob(body).slice(), body.type];
    case "FormData":
      return lazy("form-data").toMultipart(body);
    case "URLSearchParams":
      return [new TextEncoder().encode(body), "application/x-www-form-urlencoded;charset=UTF-8"];
    default: {
      const bytes = asBytes(body);
      return bytes ? [new Uint8Array(bytes)] : [new TextEncoder().encode(body), "text/plain;charset=UTF-8"];
    }
  }
}

/** @type {(from: Body, to: Body, share: boolean) => void} Unless it is shared, the first body is used up. */
export let passContent;

/** @type {(body: Body) => boolean} */
export let hasContent;

/** @type {(body: Body, content: unknown, headers: string[][]) => void} Fills in an empty body with what the host sent. */
export let receive;

export class Body {
  /** @type {any} Null, bytes, or a stream. */
  #content = null;
  #used = false;
  /** @type {Headers | string[][]} They stay a list until someone asks for them. */
  #headers = [];

  /**
   * @param {unknown} body
   * @param {unknown} headers
   */
  constructor(body, headers) {
    if (headers !== undefined) this.#headers = new Headers(headers);
    if (body === undefined || body === null) return;
    const [content, type] = extract(body);
    this.#content = content;
    if (type && !this.#readHeaders().has("content-type")) this.#readHeaders().set("content-type", type);
  }

  static {
    hasContent = (body) => body.#content !== null;
    receive = (body, content, headers) => {
      body.#content = content;
      body.#headers = headers;
    };
    passContent = (from, to, share) => {
      if (!share) to.#content = from.#take();
      else if (from.#peek() instanceof Uint8Array) to.#content = from.#content.slice();
      else if (from.#content) [from.#content, to.#content] = from.#content.tee();
    };
  }

  #peek() {
    if (this.bodyUsed || this.#content?.locked) throw new TypeError("Body is unusable: Body has already been read");
    return this.#content;
  }

  #take() {
    const content = this.#peek();
    this.#used = content !== null;
    return content;
  }

  #readHeaders() {
    if (Array.isArray(this.#headers)) this.#headers = new Headers(this.#headers);
    return this.#headers;
  }

  get headers() {
    return this.#readHeaders();
  }

  get body() {
    if (this.#content instanceof Uint8Array) {
      this.#content = lazy("blob").streamOf(this.#content);
      if (this.#used) this.#content.getReader();
    }
    return this.#content;
  }

  /** @returns {boolean} */
  get bodyUsed() {
    const isStream = this.#content !== null && !(this.#content instanceof Uint8Array);
    return this.#used || (isStream && lazy("readable").isUsed(this.#content));
  }

  /** @returns {Promise<Uint8Array>} */
  async bytes() {
    const content = this.#take() ?? new Uint8Array();
    if (content instanceof Uint8Array) return content;
    const chunks = [];
    for await (const chunk of content) {
      if (!(chunk instanceof Uint8Array)) throw new TypeError("a body's stream must give Uint8Arrays");
      chunks.push(chunk);
    }
    return lazy("encodings").joinBytes(chunks);
  }

  async arrayBuffer() {
    return (await this.bytes()).buffer;
  }

  async text() {
    return new TextDecoder().decode(await this.bytes());
  }

  async json() {
    return JSON.parse(await this.text());
  }

  async blob() {
    return new (lazy("blob").Blob)([await this.bytes()], {
      type: this.#readHeaders().get("content-type")?.replace(/;\s+/g, ";"),
    });
  }

  async formData() {
    return lazy("form-data").fromBody(await this.bytes(), this.#readHeaders().get("content-type") ?? "");
  }
}
