// Request and Response.

import { lazy } from "../lazy.js";
import { URL } from "../url.js";
import { Body, hasContent, passContent, receive } from "./body.js";
import { Headers } from "./headers.js";

const METHODS = ["DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT"];

/** A request keeps these, though most mean something only in a browser. */
const SETTINGS = {
  cache: "default",
  credentials: "same-origin",
  duplex: "half",
  integrity: "",
  keepalive: false,
  mode: "cors",
  redirect: "follow",
  referrer: "about:client",
  referrerPolicy: "",
};

/** @type {(method: unknown) => string} */
function checkedMethod(method) {
  const upper = `${method}`.toUpperCase();
  if (!/^[!#$%&'*+.^`|~\w-]+$/.test(upper) || ["CONNECT", "TRACE", "TRACK"].includes(upper)) {
    throw new TypeError(`${JSON.stringify(method)} is not a method that a request can have`);
  }
  return METHODS.includes(upper) ? upper : `${method}`;
}

/** @type {(request: Request) => any} Returns the signal that it was given, and makes none. */
export let signalOf;

/** @type {(head: any, content: unknown) => Response} Makes the response to a `fetch`. */
export let fetched;

export class Request extends Body {
  /** @type {Record<string, any>} */
  #fields = {};

  /**
   * @param {unknown} input
   * @param {any} [init]
   */
  constructor(input, init) {
    const base = input instanceof Request ? input : undefined;
    super(init?.body, init?.headers ?? base?.headers);
    const url = Object(new URL(base?.url ?? `${input}`));
    if (url.username || url.password) throw new TypeError("a request's URL cannot hold credentials");
    const method = checkedMethod(init?.method ?? base?.method ?? "GET");
    const inherits = base !== undefined && !hasContent(this) && hasContent(base);
    if ((inherits || hasContent(this)) && (method === "GET" || method === "HEAD")) {
      throw new TypeError("Request with GET/HEAD method cannot have body.");
    }
    if (inherits) passContent(base, this, false);
    for (const [name, usual] of Object.entries(SETTINGS))
      this.#fields[name] = init?.[name] ?? Object(base)[name] ?? usual;
    const signal = init?.signal === undefined ? base && base.#fields.signal : init.signal;
    Object.assign(this.#fields, { url: url.href, method, signal });
  }

  static {
    signalOf = (request) => request.#fields.signal;
    for (const name of Object.keys(SETTINGS)) {
      Object.defineProperty(this.prototype, name, {
        configurable: true,
        /** @this {Request} */
        get() {
          return this.#fields[name];
        },
      });
    }
  }

  /** @returns {string} */
  get url() {
    return this.#fields.url;
  }

  /** @returns {string} */
  get method() {
    return this.#fields.method;
  }

  get signal() {
    return (this.#fields.signal ??= new (lazy("events").AbortController)().signal);
  }

  clone() {
    const copy = new Request(this.url, { ...this.#fields, headers: this.headers });
    passContent(this, copy, true);
    return copy;
  }

  get [Symbol.toStringTag]() {
    return "Request";
  }
}

export class Response extends Body {
  #status;
  #statusText;
  #url = "";
  #redirected = false;

  /**
   * @param {unknown} [body]
   * @param {any} [init]
   */
  constructor(body, init) {
    super(body, init?.headers);
    this.#status = Math.trunc(init?.status ?? 200);
    this.#statusText = `${init?.statusText ?? ""}`;
    if (!(this.#status >= 200 && this.#status <= 599)) throw new RangeError("a status must be from 200 to 599");
    if (hasContent(this) && [204, 205, 304].includes(this.#status)) {
      throw new TypeError(`a response with the status ${this.#status} cannot have a body`);
    }
  }

  static {
    fetched = (head, content) => {
      const response = new Response();
      response.#status = head.status;
      response.#statusText = head.statusText;
      response.#url = head.url;
      response.#redirected = head.redirected;
      receive(response, content, head.headers);
      return response;
    };
  }

  static error() {
    const response = new Response();
    response.#status = 0;
    return response;
  }

  /** @type {(data: unknown, init?: any) => Response} */
  static json(data, init) {
    const [text, headers] = [JSON.stringify(data), new Headers(init?.headers)];
    if (text === undefined) throw new TypeError("the value has no JSON form");
    if (!headers.has("content-type")) headers.set("content-type", "application/json");
    return new Response(text, { status: init?.status, statusText: init?.statusText, headers });
  }

  /** @type {(url: unknown, status?: number) => Response} */
  static redirect(url, status = 302) {
    if (![301, 302, 303, 307, 308].includes(status)) throw new RangeError(`${status} is not the status of a redirect`);
    return new Response(null, { status, headers: { location: `${new URL(`${url}`)}` } });
  }

  get status() {
    return this.#status;
  }

  get statusText() {
    return this.#statusText;
  }

  get ok() {
    return this.#status >= 200 && this.#status <= 299;
  }

  get type() {
    return this.#status === 0 ? "error" : this.#url ? "basic" : "default";
  }

  get url() {
    return this.#url;
  }

  get redirected() {
    return this.#redirected;
  }

  clone() {
    const copy = new Response(null, { statusText: this.#statusText, headers: this.headers });
    copy.#status = this.#status;
    copy.#url = this.#url;
    copy.#redirected = this.#redirected;
    passContent(this, copy, true);
    return copy;
  }

  get [Symbol.toStringTag]() {
    return "Response";
  }
}
