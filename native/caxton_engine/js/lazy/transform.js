// TransformStream, and the two that turn text into bytes and back.

import { TextDecoder, TextEncoder } from "../encoding.js";
import { ReadableStream } from "./readable.js";
import { deferred } from "./stream-parts.js";
import { WritableStream } from "./writable.js";

export class TransformStream {
  #readable;
  #writable;

  /**
   * @param {any} [transformer]
   * @param {any} [writableStrategy]
   * @param {any} [readableStrategy]
   */
  constructor(transformer = {}, writableStrategy, readableStrategy) {
    /** @type {any} */
    let output;
    /** @type {any} */
    let input;
    // A chunk is transformed only when the readable side has asked for more since it was last filled.
    let wanted = deferred();
    let asked = false;
    let ended = false;
    const started = deferred();

    /** @param {unknown} error */
    const stopInput = (error) => {
      ended = true;
      input.error(error);
      wanted.reject(error);
    };
    const controller = {
      get desiredSize() {
        return output.desiredSize;
      },
      /** @param {unknown} chunk */
      enqueue(chunk) {
        if (asked && output.desiredSize <= 1) [asked, wanted] = [false, deferred()];
        output.enqueue(chunk);
        if (output.desiredSize > 0) pull();
      },
      /** @param {unknown} error */
      error(error) {
        output.error(error);
        stopInput(error);
      },
      terminate() {
        if (!ended) output.close();
        stopInput(new TypeError("the stream was terminated"));
      },
    };
    function pull() {
      asked = true;
      wanted.resolve(undefined);
    }
    /** @param {() => unknown} step */
    async function guarded(step) {
      try {
        await step();
      } catch (error) {
        controller.error(error);
        throw error;
      }
    }

    const sink = {
      start: (/** @type {unknown} */ given) => ((input = given), started.promise),
      /** @param {unknown} chunk */
      async write(chunk) {
        await wanted.promise;
        await guarded(() =>
          transformer.transform ? transformer.transform(chunk, controller) : controller.enqueue(chunk),
        );
      },
      async close() {
        await guarded(() => transformer.flush?.(controller));
        if (!ended) output.close();
      },
      /** @param {unknown} reason */
      async abort(reason) {
        await guarded(() => transformer.cancel?.(reason));
        output.error(reason);
      },
    };
    const source = {
      start: (/** @type {unknown} */ given) => ((output = given), started.promise),
      pull,
      /** @param {unknown} reason */
      cancel: (reason) => (stopInput(reason), transformer.cancel?.(reason)),
    };
    this.#writable = new WritableStream(sink, writableStrategy);
    this.#readable = new ReadableStream(source, { highWaterMark: 0, ...readableStrategy });
    started.resolve(transformer.start?.(controller));
  }

  get readable() {
    return this.#readable;
  }

  get writable() {
    return this.#writable;
  }
}

/** @type {(convert: (chunk: any) => { length: number }, finish: () => { length: number }) => object} */
function converter(convert, finish) {
  /** @type {(piece: { length: number }, controller: any) => void} */
  const emit = (piece, controller) => void (piece.length > 0 && controller.enqueue(piece));
  return {
    transform: (/** @type {unknown} */ chunk, /** @type {unknown} */ controller) => emit(convert(chunk), controller),
    flush: (/** @type {unknown} */ controller) => emit(finish(), controller),
  };
}

export class TextDecoderStream extends TransformStream {
  /**
   * @param {string} [label]
   * @param {{ fatal?: boolean, ignoreBOM?: boolean }} [options]
   */
  constructor(label, options) {
    const decoder = new TextDecoder(label, options);
    super(
      converter(
        (chunk) => decoder.decode(chunk, { stream: true }),
        () => decoder.decode(),
      ),
    );
    this.encoding = decoder.encoding;
  }
}

export class TextEncoderStream extends TransformStream {
  encoding = "utf-8";

  constructor() {
    const encoder = new TextEncoder();
    // The first half of a surrogate pair waits for the next chunk.
    let half = "";
    /** @param {unknown} chunk */
    function encode(chunk) {
      const text = `${half}${chunk}`;
      half = /[\ud800-\udbff]/.test(text.slice(-1)) ? text.slice(-1) : "";
      return encoder.encode(text.slice(0, text.length - half.length));
    }
    super(converter(encode, () => encoder.encode(half)));
  }
}
