// Events, and the signals that abort work. There is no tree, so an event has one target.

import { setTimeout } from "../loop.js";

/** @typedef {{ callback: any, capture: boolean, once: boolean, removed?: true }} Listener */

/** @type {WeakSet<Event>} */
const stopped = new WeakSet();

export class Event {
  /** @type {EventTarget | null} */
  target = null;
  /** @type {EventTarget | null} */
  currentTarget = null;
  defaultPrevented = false;
  isTrusted = false;

  /**
   * @param {string} type
   * @param {any} [options]
   */
  constructor(type, options) {
    if (type === undefined) throw new TypeError("an event needs a type");
    this.type = `${type}`;
    this.bubbles = Boolean(options?.bubbles);
    this.cancelable = Boolean(options?.cancelable);
    this.composed = Boolean(options?.composed);
    this.timeStamp = Object(globalThis).performance.now();
  }

  preventDefault() {
    this.defaultPrevented = this.cancelable;
  }

  stopPropagation() {}

  stopImmediatePropagation() {
    stopped.add(this);
  }
}

export class CustomEvent extends Event {
  /**
   * @param {string} type
   * @param {any} [options]
   */
  constructor(type, options) {
    super(type, options);
    this.detail = options?.detail ?? null;
  }
}

/** @type {(options: any) => boolean} */
const captures = (options) => Boolean(typeof options === "object" ? options?.capture : options);

export class EventTarget {
  /** @type {Map<string, Map<unknown, Listener>>} By type and phase, and then by callback. */
  #listeners = new Map();

  /** @type {(type: string, capture: boolean) => Map<unknown, Listener>} */
  #list(type, capture) {
    const key = `${Number(capture)}${type}`;
    const list = this.#listeners.get(key) ?? new Map();
    this.#listeners.set(key, list);
    return list;
  }

  /** @type {(type: string, callback: any, options?: any) => void} */
  addEventListener(type, callback, options) {
    const capture = captures(options);
    const list = this.#list(type, capture);
    if (!callback || list.has(callback) || options?.signal?.aborted) return;
    list.set(callback, { callback, capture, once: Boolean(options?.once) });
    options?.signal?.addEventListener("abort", () => this.removeEventListener(type, callback, capture));
  }

  /** @type {(type: string, callback: any, options?: any) => void} */
  removeEventListener(type, callback, options) {
    const list = this.#list(type, captures(options));
    const listener = list.get(callback);
    if (listener) listener.removed = true;
    list.delete(callback);
  }

  /** @param {Event} event */
  dispatchEvent(event) {
    if (!(event instanceof Event)) throw new TypeError("dispatchEvent takes an Event");
    event.target = event.currentTarget = this;
    for (const listener of [...this.#list(event.type, true).values(), ...this.#list(event.type, false).values()]) {
      const { callback, capture, once, removed } = listener;
      if (removed || stopped.has(event)) continue;
      if (once) this.removeEventListener(event.type, callback, capture);
      try {
        if (typeof callback === "function") callback.call(this, event);
        else callback.handleEvent(event);
      } catch (error) {
        // As in Node, the other listeners still run, and the error then counts as uncaught.
        Promise.reject(error);
      }
    }
    event.currentTarget = null;
    stopped.delete(event);
    return !event.defaultPrevented;
  }
}

const INTERNAL = Symbol("only this file makes signals");

/** @type {(signal: AbortSignal, reason?: unknown) => void} */
let abort;

export class AbortSignal extends EventTarget {
  #aborted = false;
  /** @type {unknown} */
  #reason;
  /** @type {((event: Event) => void) | null} */
  onabort = null;

  /** @param {symbol} token */
  constructor(token) {
    if (token !== INTERNAL) throw new TypeError("an AbortSignal comes from an AbortController");
    super();
    this.addEventListener("abort", (/** @type {Event} */ event) => this.onabort?.(event));
  }

  static {
    abort = (signal, reason = new DOMException("This operation was aborted", "AbortError")) => {
      if (signal.#aborted) return;
      signal.#aborted = true;
      signal.#reason = reason;
      signal.dispatchEvent(new Event("abort"));
    };
  }

  /** @param {unknown} [reason] */
  static abort(reason) {
    const signal = new AbortSignal(INTERNAL);
    abort(signal, reason);
    return signal;
  }

  /** @param {number} milliseconds */
  static timeout(milliseconds) {
    const signal = new AbortSignal(INTERNAL);
    const expire = () => abort(signal, new DOMException("The operation was aborted due to timeout", "TimeoutError"));
    setTimeout(expire, milliseconds);
    return signal;
  }

  /** @param {Iterable<AbortSignal>} signals */
  static any(signals) {
    const signal = new AbortSignal(INTERNAL);
    for (const source of signals) {
      if (source.aborted) abort(signal, source.reason);
      else source.addEventListener("abort", () => abort(signal, source.reason), { signal });
    }
    return signal;
  }

  get aborted() {
    return this.#aborted;
  }

  get reason() {
    return this.#reason;
  }

  throwIfAborted() {
    if (this.#aborted) throw this.#reason;
  }

  get [Symbol.toStringTag]() {
    return "AbortSignal";
  }
}

export class AbortController {
  #signal = new AbortSignal(INTERNAL);

  get signal() {
    return this.#signal;
  }

  /** @param {unknown} [reason] */
  abort(reason) {
    abort(this.#signal, reason);
  }
}
