// ReadableStream. A stream of the type "bytes" is read as any other, and has no reader that brings its own buffer.

import { deferred, ignore, Queue, rejected } from "./stream-parts.js";

/** @typedef {import("./stream-parts.js").Deferred} Deferred */

/** All of a stream's state, which its controller and its reader share. */
class Source {
  /** @type {"readable" | "closing" | "closed" | "errored"} A stream is closing until its queue is empty. */
  state = "readable";
  /** @type {unknown} */
  error;
  used = false;
  /** @type {Deferred | undefined} The `closed` of its reader, while it has one. */
  lock;
  /** @type {Deferred[]} */
  reads = [];
  /** It is busy while it starts or pulls. */
  #busy = true;
  #pullAgain = true;
  #underlying;
  #controller = new ReadableStreamDefaultController(this);

  /**
   * @param {any} underlying
   * @param {any} strategy
   */
  constructor(underlying, strategy) {
    this.#underlying = underlying;
    this.queue = new Queue(strategy, underlying.type === "bytes" ? 0 : 1);
    this.#await(underlying.start?.(this.#controller));
  }

  /** @param {unknown} work */
  #await(work) {
    const done = () => {
      this.#busy = false;
      if (this.#pullAgain) this.#pull();
    };
    Promise.resolve(work).then(done, (error) => this.fail(error));
  }

  #pull() {
    if (this.state !== "readable" || (this.reads.length === 0 && this.queue.room <= 0)) return;
    this.#pullAgain = this.#busy;
    if (this.#busy) return;
    this.#busy = true;
    this.#await((async () => this.#underlying.pull?.(this.#controller))());
  }

  /** @param {unknown} value */
  enqueue(value) {
    if (this.state !== "readable") throw new TypeError("the stream is closed");
    const read = this.reads.shift();
    if (read) read.resolve({ value, done: false });
    else this.queue.push(value);
    this.#pull();
  }

  close() {
    this.state = this.queue.length > 0 ? "closing" : "closed";
    if (this.state === "closing") return;
    this.lock?.resolve(undefined);
    for (const read of this.reads.splice(0)) read.resolve({ value: undefined, done: true });
  }

  /** @param {unknown} error */
  fail(error) {
    if (this.state === "closed" || this.state === "errored") return;
    [this.state, this.error] = ["errored", error];
    this.queue.clear();
    for (const waiting of [this.lock, ...this.reads.splice(0)]) waiting?.reject(error);
  }

  /** @returns {Promise<IteratorResult<any>>} */
  read() {
    this.used = true;
    if (this.state === "errored") return Promise.reject(this.error);
    if (this.state === "closed") return Promise.resolve({ value: undefined, done: true });
    const read = Promise.withResolvers();
    if (this.queue.length > 0) read.resolve({ value: this.queue.shift(), done: false });
    else this.reads.push(read);
    if (this.state === "closing") this.close();
    else this.#pull();
    return read.promise;
  }

  /** @param {unknown} reason */
  async cancel(reason) {
    this.used = true;
    if (this.state === "errored") throw this.error;
    if (this.state === "closed") return;
    this.queue.clear();
    this.close();
    await this.#underlying.cancel?.(reason);
  }
}

class ReadableStreamDefaultController {
  #source;

  /** @param {Source} source */
  constructor(source) {
    this.#source = source;
  }

  get desiredSize() {
    const { state, queue } = this.#source;
    return state === "errored" ? null : state === "closed" ? 0 : queue.room;
  }

  /** @param {unknown} chunk */
  enqueue(chunk) {
    this.#source.enqueue(chunk);
  }

  close() {
    if (this.#source.state !== "readable") throw new TypeError("the stream is closed already");
    this.#source.close();
  }

  /** @param {unknown} error */
  error(error) {
    this.#source.fail(error);
  }
}

class ReadableStreamDefaultReader {
  /** @type {Source | undefined} */
  #source;
  #closed = deferred();

  /** @param {Source} source */
  constructor(source) {
    if (source.lock) throw new TypeError("the stream is locked to another reader");
    [this.#source, source.lock] = [source, this.#closed];
    if (source.state === "closed") this.#closed.resolve(undefined);
    if (source.state === "errored") this.#closed.reject(source.error);
  }

  get closed() {
    return this.#closed.promise;
  }

  read() {
    return this.#source?.read() ?? Promise.reject(new TypeError("the reader was released"));
  }

  /** @param {unknown} [reason] */
  cancel(reason) {
    return this.#source?.cancel(reason) ?? Promise.reject(new TypeError("the reader was released"));
  }

  releaseLock() {
    if (!this.#source) return;
    const error = new TypeError("the reader was released");
    for (const waiting of [this.#closed, ...this.#source.reads.splice(0)]) waiting.reject(error);
    this.#closed = rejected(error);
    this.#source = this.#source.lock = undefined;
  }
}

/** @type {(stream: ReadableStream) => boolean} Whether it has been read or cancelled. */
export let isUsed;

export class ReadableStream {
  #source;

  /**
   * @param {any} [underlying]
   * @param {any} [strategy]
   */
  constructor(underlying = {}, strategy) {
    this.#source = new Source(underlying, strategy);
  }

  static {
    isUsed = (stream) => stream.#source.used;
  }

  /** @param {any} iterable */
  static from(iterable) {
    const iterator = (iterable[Symbol.asyncIterator] ?? iterable[Symbol.iterator]).call(iterable);
    /** @param {ReadableStreamDefaultController} controller */
    async function pull(controller) {
      const { value, done } = await iterator.next();
      if (done) controller.close();
      else controller.enqueue(await value);
    }
    const cancel = (/** @type {unknown} */ reason) => iterator.return?.(reason);
    return new ReadableStream({ pull, cancel }, { highWaterMark: 0 });
  }

  get locked() {
    return this.#source.lock !== undefined;
  }

  /** @param {{ mode?: string }} [options] */
  getReader(options) {
    if (options?.mode !== undefined) throw new TypeError(`a reader of the mode "${options.mode}" is not supported`);
    return new ReadableStreamDefaultReader(this.#source);
  }

  /** @param {unknown} [reason] */
  async cancel(reason) {
    if (this.locked) throw new TypeError("the stream is locked to a reader");
    await this.#source.cancel(reason);
  }

  /** @param {{ preventCancel?: boolean }} [options] */
  values(options) {
    const reader = this.getReader();
    let ended = false;
    /** @type {(value?: unknown) => IteratorResult<any>} */
    const end = (value) => {
      ended = true;
      reader.releaseLock();
      return { value, done: true };
    };
    return {
      next: async () => {
        try {
          const result = ended ? end() : await reader.read();
          return result.done ? end() : result;
        } catch (error) {
          end();
          throw error;
        }
      },
      /** @param {unknown} [value] */
      return: async (value) => {
        const cancelled = ended || options?.preventCancel || reader.cancel(value);
        const result = end(value);
        await cancelled;
        return result;
      },
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  /** @param {{ preventCancel?: boolean }} [options] */
  [Symbol.asyncIterator](options) {
    return this.values(options);
  }

  tee() {
    const reader = this.getReader();
    /** @type {Set<Source>} The branches that have not been cancelled. */
    const open = new Set();
    const ended = deferred();
    /** @type {unknown[]} */
    const reasons = [];
    /** @type {Promise<void> | undefined} */
    let reading;
    const readOne = async () => {
      const { value, done } = await reader.read();
      reading = undefined;
      for (const branch of open) {
        if (done) branch.close();
        else branch.enqueue(value);
      }
    };
    reader.closed.catch((error) => open.forEach((branch) => branch.fail(error))).then(ended.resolve);
    return [0, 1].map((index) => {
      /** @param {unknown} reason */
      const cancel = (reason) => {
        reasons[index] = reason;
        open.delete(branch.#source);
        return open.size === 0 ? reader.cancel(reasons) : ended.promise;
      };
      /** @type {ReadableStream} */
      const branch = new ReadableStream({ pull: () => (reading ??= readOne()), cancel });
      open.add(branch.#source);
      return branch;
    });
  }

  /** @type {(pair: { readable: ReadableStream, writable: any }, options?: object) => ReadableStream} */
  pipeThrough({ readable, writable }, options) {
    if (this.locked || writable.locked) throw new TypeError("a stream that is locked cannot be piped");
    this.pipeTo(writable, options).catch(ignore);
    return readable;
  }

  /** @type {(destination: any, options?: any) => Promise<void>} */
  async pipeTo(destination, { preventAbort, preventCancel, preventClose, signal } = {}) {
    if (this.locked || destination.locked) throw new TypeError("a stream that is locked cannot be piped");
    const [reader, writer] = [this.getReader(), destination.getWriter()];
    const stopped = deferred();
    const stop = () => stopped.reject(signal.reason);
    signal?.addEventListener("abort", stop);
    writer.closed.then(() => stopped.reject(new TypeError("the destination is closed")), stopped.reject);
    reader.closed.catch(stopped.reject);
    /** @type {Promise<void> | undefined} */
    let written;
    const copy = async () => {
      for (;;) {
        await writer.ready;
        const { value, done } = await reader.read();
        if (done) return written;
        (written = writer.write(value))?.catch(ignore);
      }
    };
    try {
      signal?.throwIfAborted();
      await Promise.race([stopped.promise, copy()]);
      if (!preventClose) await writer.close();
    } catch (error) {
      const cancelled = preventCancel ? reader.releaseLock() : reader.cancel(error).catch(ignore);
      await written?.catch(ignore);
      await Promise.all([cancelled, preventAbort || writer.abort(error).catch(ignore)]);
      throw error;
    } finally {
      signal?.removeEventListener("abort", stop);
      reader.releaseLock();
      writer.releaseLock();
    }
  }

  get [Symbol.toStringTag]() {
    return "ReadableStream";
  }
}
