// WritableStream.

import { lazy } from "../lazy.js";
import { deferred, ignore, Queue, rejected } from "./stream-parts.js";

/** @typedef {import("./stream-parts.js").Deferred} Deferred */

/** All of a stream's state, which its controller and its writer share. */
class Sink {
  /** @type {"writable" | "closing" | "closed" | "errored"} */
  state = "writable";
  /** @type {unknown} */
  error;
  locked = false;
  closed = deferred();
  /** It is pending while the queue has no room. */
  ready = deferred();
  #full = true;
  /** @type {Promise<unknown>} The end of the last step. The sink's methods run one at a time. */
  #last;
  #underlying;
  #controller;
  /** @type {any} */
  #aborter;

  /**
   * @param {any} underlying
   * @param {any} strategy
   */
  constructor(underlying, strategy) {
    this.#underlying = underlying;
    this.queue = new Queue(strategy, 1);
    this.#updateReady();
    const signal = () => (this.#aborter ??= new (lazy("events").AbortController)()).signal;
    this.#controller = {
      error: (/** @type {unknown} */ error) => this.#fail(error),
      get signal() {
        return signal();
      },
    };
    this.#last = Promise.resolve(underlying.start?.(this.#controller)).catch((error) => this.#fail(error));
  }

  #updateReady() {
    const full = this.state === "writable" && this.queue.room <= 0;
    if (full && !this.#full) this.ready = deferred();
    if (!full) this.ready.resolve(undefined);
    this.#full = full;
  }

  /** @param {unknown} error */
  #fail(error) {
    if (this.state === "closed" || this.state === "errored") return;
    [this.state, this.error] = ["errored", error];
    this.ready.reject(error);
    this.ready = rejected(error);
    this.closed.reject(error);
  }

  /** @type {(step: () => unknown) => Promise<void>} */
  #inTurn(step) {
    const done = this.#last.then(async () => {
      if (this.state === "errored") throw this.error;
      await step();
    });
    this.#last = done.catch((error) => this.#fail(error));
    return done;
  }

  #needOpen() {
    if (this.state === "errored") throw this.error;
    if (this.state !== "writable") throw new TypeError("the stream is closed");
  }

  /** @param {unknown} chunk */
  async write(chunk) {
    this.#needOpen();
    this.queue.push(chunk);
    this.#updateReady();
    await this.#inTurn(async () => {
      await this.#underlying.write?.(chunk, this.#controller);
      this.queue.shift();
      this.#updateReady();
    });
  }

  async close() {
    this.#needOpen();
    this.state = "closing";
    this.#updateReady();
    await this.#inTurn(async () => {
      await this.#underlying.close?.();
      this.state = "closed";
      this.closed.resolve(undefined);
    });
  }

  /** @param {unknown} reason */
  async abort(reason) {
    if (this.state === "closed" || this.state === "errored") return;
    this.#fail(reason);
    this.#aborter?.abort(reason);
    await this.#last;
    await this.#underlying.abort?.(reason);
  }
}

class WritableStreamDefaultWriter {
  /** @type {Sink | undefined} */
  #sink;
  #released = deferred();
  #closed;

  /** @param {Sink} sink */
  constructor(sink) {
    if (sink.locked) throw new TypeError("the stream is locked to another writer");
    [this.#sink, sink.locked] = [sink, true];
    this.#closed = Promise.race([sink.closed.promise, this.#released.promise]);
    this.#closed.catch(ignore);
  }

  #own() {
    if (!this.#sink) throw new TypeError("the writer was released");
    return this.#sink;
  }

  get closed() {
    return this.#sink ? this.#closed : this.#released.promise;
  }

  get ready() {
    return (this.#sink?.ready ?? this.#released).promise;
  }

  get desiredSize() {
    const { state, queue } = this.#own();
    return state === "errored" ? null : state === "closed" ? 0 : queue.room;
  }

  /** @param {unknown} [chunk] */
  async write(chunk) {
    await this.#own().write(chunk);
  }

  async close() {
    await this.#own().close();
  }

  /** @param {unknown} [reason] */
  async abort(reason) {
    await this.#own().abort(reason);
  }

  releaseLock() {
    if (this.#sink) this.#sink.locked = false;
    this.#sink = undefined;
    this.#released.reject(new TypeError("the writer was released"));
  }
}

export class WritableStream {
  #sink;

  /**
   * @param {any} [underlying]
   * @param {any} [strategy]
   */
  constructor(underlying = {}, strategy) {
    this.#sink = new Sink(underlying, strategy);
  }

  #unlocked() {
    if (this.locked) throw new TypeError("the stream is locked to a writer");
    return this.#sink;
  }

  get locked() {
    return this.#sink.locked;
  }

  getWriter() {
    return new WritableStreamDefaultWriter(this.#sink);
  }

  async close() {
    await this.#unlocked().close();
  }

  /** @param {unknown} [reason] */
  async abort(reason) {
    await this.#unlocked().abort(reason);
  }

  get [Symbol.toStringTag]() {
    return "WritableStream";
  }
}
