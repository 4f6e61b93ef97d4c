// Node's Buffer.

import { encoding, ENCODINGS, joinBytes } from "./encodings.js";

/** @type {(what: string) => RangeError} */
const outOfRange = (what) => Object.assign(new RangeError(`${what} is out of range`), { code: "ERR_OUT_OF_RANGE" });

/** @type {(bytes: Uint8Array) => Bytes} */
const wrap = (bytes) => new Bytes(Object(bytes.buffer), bytes.byteOffset, bytes.length);

/** @type {(value: any, name?: unknown) => Uint8Array} */
const patternOf = (value, name) =>
  typeof value === "string" ? encoding(name).encode(value) : value instanceof Uint8Array ? value : Uint8Array.of(value);

/** @type {(left: Uint8Array, right: Uint8Array) => number} */
function compare(left, right) {
  if (!(left instanceof Uint8Array && right instanceof Uint8Array)) throw new TypeError("only buffers can be compared");
  const length = Math.min(left.length, right.length);
  let index = 0;
  while (index < length && left[index] === right[index]) index++;
  return Math.sign(index < length ? left[index] - right[index] : left.length - right.length);
}

/** @type {(buffer: Uint8Array, value: unknown, from: any, name: unknown, step: 1 | -1) => number} */
function search(buffer, value, from, name, step) {
  if (typeof from === "string") [from, name] = [undefined, from];
  const pattern = patternOf(value, name);
  const last = buffer.length - pattern.length;
  from = Math.trunc(from ?? (step > 0 ? 0 : last)) || 0;
  if (from < 0) from += buffer.length;
  if (pattern.length === 0) return Math.min(Math.max(from, 0), last);
  const find = step > 0 ? Uint8Array.prototype.indexOf : Uint8Array.prototype.lastIndexOf;
  for (let at = step > 0 ? Math.max(from, 0) : Math.min(from, last); at >= 0 && at <= last; at += step) {
    at = find.call(buffer, pattern[0], at);
    if (at < 0) break;
    if (pattern.every((byte, index) => buffer[at + index] === byte)) return at;
  }
  return -1;
}

class Bytes extends Uint8Array {
  /** @type {(name?: string, start?: number, end?: number) => string} */
  toString(name, start = 0, end = this.length) {
    return encoding(name).decode(this.subarray(Math.max(start, 0), Math.max(end, 0)));
  }

  toJSON() {
    return { type: "Buffer", data: [...this] };
  }

  /** @type {(text: string, ...rest: any[]) => number} The rest is an offset, a length and an encoding. */
  write(text, ...rest) {
    const chosen = encoding(rest.find((argument) => typeof argument === "string"));
    const [offset = 0, length = this.length] = rest.filter((argument) => typeof argument === "number");
    if (offset < 0 || offset > this.length) throw outOfRange("the offset");
    const bytes = chosen.encode(text);
    let count = Math.min(bytes.length, length, this.length - offset);
    // A character is written whole or not at all.
    if (chosen === encoding("utf8")) while (count > 0 && (bytes[count] & 0xc0) === 0x80) count--;
    if (chosen === encoding("utf16le")) count &= ~1;
    this.set(bytes.subarray(0, count), offset);
    return count;
  }

  /** @type {(start?: number, end?: number) => any} Unlike an array's slice, it shares the memory. */
  slice(start, end) {
    return this.subarray(start, end);
  }

  /** @type {(target: Uint8Array, at?: number, start?: number, end?: number) => number} */
  copy(target, at = 0, start = 0, end = this.length) {
    if (at < 0 || start < 0 || end < 0) throw outOfRange("a position");
    const bytes = this.subarray(start, Math.max(start, Math.min(end, start + target.length - at)));
    if (bytes.length > 0) target.set(bytes, at);
    return bytes.length;
  }

  /** @type {(value: any, ...rest: any[]) => this} The rest is a start, an end and an encoding. */
  fill(value, ...rest) {
    const pattern = patternOf(
      value,
      rest.find((argument) => typeof argument === "string"),
    );
    const [start = 0, end = this.length] = rest.filter((argument) => typeof argument === "number");
    if (start < 0 || end > this.length) throw outOfRange("a position");
    if (pattern.length <= 1) return super.fill(pattern[0] ?? 0, start, end);
    for (let index = start; index < end; index++) this[index] = pattern[(index - start) % pattern.length];
    return this;
  }

  /** @param {Uint8Array} other */
  equals(other) {
    return compare(this, other) === 0;
  }

  /** @type {(other: Uint8Array, otherStart?: number, otherEnd?: number, start?: number, end?: number) => number} */
  compare(other, otherStart, otherEnd, start, end) {
    return compare(this.subarray(start, end), other.subarray(otherStart, otherEnd));
  }

  /** @type {(value: unknown, from?: unknown, name?: unknown) => number} */
  indexOf(value, from, name) {
    return search(this, value, from, name, 1);
  }

  /** @type {(value: unknown, from?: unknown, name?: unknown) => number} */
  lastIndexOf(value, from, name) {
    return search(this, value, from, name, -1);
  }

  /** @type {(value: unknown, from?: unknown, name?: unknown) => boolean} */
  includes(value, from, name) {
    return search(this, value, from, name, 1) >= 0;
  }
}

/** @type {any} */
const methods = Bytes.prototype;

/** @type {(buffer: Uint8Array, offset: number, size: number) => DataView} */
function view(buffer, offset, size) {
  if (!Number.isInteger(offset) || offset < 0 || offset + size > buffer.length) throw outOfRange("the offset");
  return new DataView(buffer.buffer, buffer.byteOffset + offset, size);
}

/** @type {(value: any, size: number, signed: boolean) => void} */
function checkInteger(value, size, signed) {
  const span = 2n ** BigInt(size * 8);
  if (signed ? value < -span / 2n || value >= span / 2n : value < 0 || value >= span) throw outOfRange("the value");
}

/** @type {(name: string, method: (this: Uint8Array, ...args: any[]) => unknown) => void} */
function define(name, method) {
  methods[name] = methods[name.replace("UInt", "Uint")] = method;
}

const NUMBERS = {
  Int8: 1,
  UInt8: 1,
  Int16: 2,
  UInt16: 2,
  Int32: 4,
  UInt32: 4,
  BigInt64: 8,
  BigUInt64: 8,
  Float: 4,
  Double: 8,
};

for (const [order, little] of Object.entries({ LE: true, BE: false })) {
  for (const [name, size] of Object.entries(NUMBERS)) {
    const integer = name.includes("Int");
    const [type, suffix] = [integer ? name.replace("UInt", "Uint") : `Float${size * 8}`, size > 1 ? order : ""];
    define(`read${name}${suffix}`, function (offset = 0) {
      return Object(view(this, offset, size))[`get${type}`](0, little);
    });
    define(`write${name}${suffix}`, function (value, offset = 0) {
      if (integer) checkInteger(value, size, !name.includes("U"));
      Object(view(this, offset, size))[`set${type}`](0, value, little);
      return offset + size;
    });
  }
  for (const [name, signed] of Object.entries({ Int: true, UInt: false })) {
    define(`read${name}${order}`, function (offset, size) {
      const bytes = view(this, offset, size);
      let value = 0;
      for (let index = 0; index < size; index++)
        value = value * 256 + bytes.getUint8(little ? size - 1 - index : index);
      return signed && value >= 256 ** size / 2 ? value - 256 ** size : value;
    });
    define(`write${name}${order}`, function (value, offset, size) {
      checkInteger(value, size, signed);
      const bytes = view(this, offset, size);
      for (let index = 0; index < size; index++) {
        bytes.setUint8(little ? index : size - 1 - index, Math.floor(value / 256 ** index));
      }
      return offset + size;
    });
  }
}

for (const size of [2, 4, 8]) {
  define(`swap${size * 8}`, function () {
    if (this.length % size !== 0) throw new RangeError(`the size must be a multiple of ${size} bytes`);
    for (let start = 0; start < this.length; start += size) this.subarray(start, start + size).reverse();
    return this;
  });
}

/** @type {(value: any, second?: any, length?: number) => Bytes} */
function from(value, second, length) {
  if (typeof value === "string") return wrap(encoding(second).encode(value));
  if (value instanceof ArrayBuffer || value instanceof SharedArrayBuffer)
    return new Bytes(Object(value), second, length);
  if (value instanceof String) return from(`${value}`, second);
  const items = value?.type === "Buffer" ? value.data : value;
  if (typeof items === "object" && items?.length !== undefined) return new Bytes(items);
  const error = new TypeError("Buffer.from takes a string, an array, a buffer or an ArrayBuffer");
  throw Object.assign(error, { code: "ERR_INVALID_ARG_TYPE" });
}

/** @type {(size: number, fill?: unknown, name?: string) => Bytes} */
function alloc(size, fill, name) {
  if (typeof size !== "number") throw new TypeError("a buffer's size must be a number");
  return fill === undefined ? new Bytes(size) : new Bytes(size).fill(fill, name);
}

/** @type {(value: any, second?: any, length?: number) => Bytes} Old code calls it with and without `new`. */
export const Buffer = function Buffer(value, second, length) {
  return typeof value === "number" ? alloc(value) : from(value, second, length);
};

Object.defineProperty(methods, "constructor", { value: Buffer, writable: true, configurable: true });
Object.defineProperty(Buffer, Symbol.species, { value: Bytes });
Object.assign(Buffer, {
  prototype: methods,
  alloc,
  allocUnsafe: (/** @type {number} */ size) => alloc(size),
  allocUnsafeSlow: (/** @type {number} */ size) => alloc(size),
  compare,
  from,
  of: (/** @type {number[]} */ ...bytes) => from(bytes),
  isBuffer: (/** @type {unknown} */ value) => value instanceof Bytes,
  isEncoding: (/** @type {unknown} */ name) => typeof name === "string" && ENCODINGS.has(name.toLowerCase()),
  /** @type {(value: any, name?: string) => number} */
  byteLength: (value, name) => (typeof value === "string" ? encoding(name).encode(value) : value).byteLength,
  /** @type {(list: Uint8Array[], length?: number) => Bytes} */
  concat(list, length) {
    if (!list.every((item) => item instanceof Uint8Array)) throw new TypeError("Buffer.concat takes a list of buffers");
    return new Bytes(joinBytes(list).buffer.transferToFixedLength(length));
  },
});
