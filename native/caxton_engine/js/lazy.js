// The globals whose code is in `lazy/`. Each file is parsed when a guest first reads one of its names.

import host from "./host.js";

const GLOBALS = {
  blob: ["Blob", "File"],
  buffer: ["Buffer"],
  events: ["AbortController", "AbortSignal", "CustomEvent", "Event", "EventTarget"],
  "form-data": ["FormData"],
  headers: ["Headers"],
  http: ["Request", "Response"],
  readable: ["ReadableStream"],
  "stream-parts": ["ByteLengthQueuingStrategy", "CountQueuingStrategy"],
  transform: ["TextDecoderStream", "TextEncoderStream", "TransformStream"],
  writable: ["WritableStream"],
};

/** @type {Record<string, any>} */
const loaded = Object.create(null);

/**
 * The exports of a file in `lazy/`.
 * @param {string} file
 * @returns {any}
 */
export const lazy = (file) => (loaded[file] ??= host.load(`./lazy/${file}.js`, true));

/** @type {<T>(name: string, value: T) => T} */
export function defineGlobal(name, value) {
  // This fails quietly if the guest has frozen the global object, and the getter then goes on working.
  Reflect.defineProperty(globalThis, name, { value, writable: true, configurable: true });
  return value;
}

for (const [file, names] of Object.entries(GLOBALS)) {
  for (const name of names) {
    Object.defineProperty(globalThis, name, {
      configurable: true,
      get: () => defineGlobal(name, lazy(file)[name]),
      set(value) {
        defineGlobal(name, value);
      },
    });
  }
}
