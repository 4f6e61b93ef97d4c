// `fetch`. The host checks each request and makes it. A small body comes with its head, and a larger one in pieces.

import { lazy } from "../lazy.js";
import { request } from "../loop.js";
import { hasContent } from "./body.js";
import { fetched, Request, signalOf } from "./http.js";

let lastHandle = 0;

/** One request, from its start to the end of its response's body. */
class Transfer {
  handle = ++lastHandle;
  /** @type {(reason: unknown) => void} Fails whatever waits for the transfer. */
  fail = () => {};

  /** @param {any} signal */
  constructor(signal) {
    signal?.throwIfAborted();
    this.signal = signal;
    signal?.addEventListener("abort", this);
  }

  handleEvent() {
    this.fail(this.signal.reason);
    this.cancel();
  }

  cancel() {
    this.finish();
    // This fails only if the call is ending, and the transfer with it.
    request(["fetchCancel", this.handle]).catch(() => {});
  }

  finish() {
    this.signal?.removeEventListener("abort", this);
  }

  /** @type {(error: any) => void} */
  refuse(error) {
    this.finish();
    this.fail(Object.assign(new TypeError(error.message), { code: error.code, stack: error.stack }));
  }

  /** @type {(fields: object) => Promise<any>} */
  head(fields) {
    return new Promise((resolve, reject) => {
      this.fail = reject;
      request(["fetch"], "request", fields, "handle", this.handle).then(resolve, (error) => this.refuse(error));
    });
  }

  /** @type {(first: Uint8Array) => object} */
  stream(first) {
    /** @type {any} */
    const source = {
      /** @param {any} controller */
      start: (controller) => {
        this.fail = (reason) => controller.error(reason);
        if (first.length > 0) controller.enqueue(first);
      },
      /** @param {any} controller */
      pull: (controller) =>
        request(["fetchRead", this.handle]).then(
          ({ body, done }) => {
            if (body.length > 0) controller.enqueue(body);
            if (!done) return;
            this.finish();
            controller.close();
          },
          (error) => this.refuse(error),
        ),
      cancel: () => this.cancel(),
    };
    return new (lazy("readable").ReadableStream)(source, { highWaterMark: 0 });
  }
}

/** @type {(outgoing: any) => Promise<object>} */
async function fieldsOf(outgoing) {
  const { url, method, redirect } = outgoing;
  const base64 = hasContent(outgoing) ? (await outgoing.bytes()).toBase64() : null;
  return { url, method, redirect, base64, headers: [...outgoing.headers] };
}

/** @type {(input: unknown, init?: unknown) => Promise<unknown>} */
export async function fetch(input, init) {
  // The host checks a URL as well, so a plain GET needs no `Request`.
  const outgoing = typeof input === "string" && init === undefined ? undefined : new Request(input, init);
  const fields = outgoing ? await fieldsOf(outgoing) : { url: input };
  const signal = outgoing && signalOf(outgoing);
  const transfer = new Transfer(signal);
  const head = await transfer.head(fields);
  signal?.throwIfAborted();
  if (head.done) transfer.finish();
  return fetched(head, head.done ? head.body : transfer.stream(head.body));
}
