// What readable and writable streams share: queues with a size, and promises that nobody has to await.

/** @typedef {PromiseWithResolvers<any>} Deferred */

export const ignore = () => {};

/** @returns {Deferred} A promise whose rejection does not fail the call, as that of `closed` must not. */
export function deferred() {
  const parts = Promise.withResolvers();
  parts.promise.catch(ignore);
  return parts;
}

/** @type {(error: unknown) => Deferred} */
export function rejected(error) {
  const parts = deferred();
  parts.reject(error);
  return parts;
}

export class Queue {
  /** @type {{ value: any, size: number }[]} */
  #items = [];
  #total = 0;
  #limit;
  #sizeOf;

  /**
   * @param {any} strategy
   * @param {number} usualLimit
   */
  constructor(strategy, usualLimit) {
    this.#limit = Number(strategy?.highWaterMark ?? usualLimit);
    this.#sizeOf = strategy?.size ?? (() => 1);
    if (!(this.#limit >= 0)) throw new RangeError("highWaterMark must be a number from 0");
  }

  get room() {
    return this.#limit - (this.#items.length > 0 ? this.#total : 0);
  }

  get length() {
    return this.#items.length;
  }

  /** @param {unknown} value */
  push(value) {
    const size = Number(this.#sizeOf.call(undefined, value));
    if (!(size >= 0 && size < Infinity)) throw new RangeError("a chunk's size must be a finite number from 0");
    this.#items.push({ value, size });
    this.#total += size;
  }

  shift() {
    const first = this.#items.shift();
    this.#total -= first?.size ?? 0;
    return first?.value;
  }

  clear() {
    this.#items = [];
    this.#total = 0;
  }
}

export class CountQueuingStrategy {
  size = () => 1;

  /** @param {{ highWaterMark: number }} options */
  constructor({ highWaterMark }) {
    this.highWaterMark = highWaterMark;
  }
}

export class ByteLengthQueuingStrategy {
  size = (/** @type {ArrayBufferView} */ chunk) => chunk.byteLength;

  /** @param {{ highWaterMark: number }} options */
  constructor({ highWaterMark }) {
    this.highWaterMark = highWaterMark;
  }
}
