// `Javy.IO`: the standard streams of a script.

import { log } from "./console.js";
import { TextDecoder } from "./encoding.js";
import host from "./host.js";

/** @type {Uint8Array | undefined} */
let unread;
let open = false;

/** @param {unknown} data */
function check(data) {
  if (!(data instanceof Uint8Array)) throw new TypeError("the buffer must be a Uint8Array");
}

/** @param {boolean} script Only a script has streams; a module has its argument and its result. */
export function openStreams(script) {
  open = script;
}

export const hasReadInput = () => unread !== undefined;

/** @param {string} stream */
function needStream(stream) {
  if (!open) throw new Error(`only a script has ${stream}; a module with exports takes arguments and returns a value`);
}

export const Javy = {
  IO: {
    /** @type {(fd: number, buffer: Uint8Array) => number} */
    readSync(fd, buffer) {
      check(buffer);
      if (fd !== 0) throw new TypeError(`cannot read from descriptor ${fd}; standard input is 0`);
      needStream("standard input");
      unread ??= host.readBytes();
      const chunk = unread.subarray(0, buffer.length);
      buffer.set(chunk);
      unread = unread.subarray(chunk.length);
      return chunk.length;
    },

    /** @type {(fd: number, bytes: Uint8Array) => number} */
    writeSync(fd, bytes) {
      check(bytes);
      if (fd === 2) {
        log(3, [new TextDecoder().decode(bytes.subarray(0, 16384)).trimEnd()]);
      } else if (fd === 1) {
        needStream("standard output");
        host.writeBytes(bytes);
      } else {
        throw new TypeError(`cannot write to descriptor ${fd}; standard output is 1 and standard error is 2`);
      }
      return bytes.length;
    },
  },
};
