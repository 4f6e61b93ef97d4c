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

/** @type {<T>(target: object, name: string, value: T) => T} */
function define(target, name, value) {
  // This fails quietly if the guest has frozen the target, and the getter then goes on working.
  Reflect.defineProperty(target, name, { value, writable: true, configurable: true });
  return value;
}

/** @type {<T>(name: string, value: T) => T} */
export const defineGlobal = (name, value) => define(globalThis, name, value);

/** @type {(target: object, file: string, names: string[]) => void} */
export function defineLazily(target, file, names) {
  for (const name of names) {
    Object.defineProperty(target, name, {
      configurable: true,
      get: () => define(target, name, lazy(file)[name]),
      set(value) {
        define(target, name, value);
      },
    });
  }
}

for (const [file, names] of Object.entries(GLOBALS)) defineLazily(globalThis, file, names);
