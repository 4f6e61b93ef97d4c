const ERRORS = { Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError };
const UNCLONEABLE = [Promise, WeakMap, WeakSet, WeakRef, Symbol];
const BOXES = [Boolean, Number, String, BigInt];

/** @type {(what: string) => never} */
function refuse(what) {
  throw new DOMException(`${what} could not be cloned`, "DataCloneError");
}

/** @type {(value: any, options?: { transfer?: Iterable<ArrayBuffer> }) => any} */
export function structuredClone(value, options) {
  const transfer = [...(options?.transfer ?? [])];
  if (!transfer.every((buffer) => buffer instanceof ArrayBuffer)) refuse("a transfer that is not an ArrayBuffer");
  const result = clone(value, new Map());
  for (const buffer of transfer) buffer.transfer(0);
  return result;
}

/** @type {(value: any, copies: Map<object, any>) => any} */
function clone(value, copies) {
  if (typeof value === "function" || typeof value === "symbol") refuse(`a ${typeof value}`);
  if (typeof value !== "object" || value === null) return value;
  if (copies.has(value)) return copies.get(value);

  const whole = copyWhole(value, copies);
  const copy = whole ?? emptyLike(value);
  copies.set(value, copy);
  if (whole) return whole;

  if (value instanceof Map) for (const [key, item] of [...value]) copy.set(clone(key, copies), clone(item, copies));
  else if (value instanceof Set) for (const item of [...value]) copy.add(clone(item, copies));
  else if (value instanceof Error) {
    for (const key of ["message", "stack", "cause"]) {
      if (key in value) define(copy, key, clone(Object(value)[key], copies), false);
    }
  } else for (const key of Object.keys(value)) define(copy, key, clone(value[key], copies), true);
  return copy;
}

/** @type {(object: object, key: string, value: unknown, enumerable: boolean) => void} */
function define(object, key, value, enumerable) {
  Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
}

/**
 * A copy of a value that has no members to clone, or else nothing.
 * @type {(value: any, copies: Map<object, any>) => object | undefined}
 */
function copyWhole(value, copies) {
  if (value instanceof Date) return new Date(value.getTime());
  if (value instanceof RegExp) return new RegExp(value.source, value.flags);
  if (value instanceof ArrayBuffer) return value.slice(0);
  if (ArrayBuffer.isView(value)) {
    const view = Object(value);
    const View = Object(globalThis)[view[Symbol.toStringTag]];
    return new View(clone(view.buffer, copies), view.byteOffset, view.length ?? view.byteLength);
  }
  if (BOXES.some((box) => value instanceof box)) return Object(value.valueOf());
  if (UNCLONEABLE.some((type) => value instanceof type)) refuse(`a ${value.constructor.name}`);
}

/** @type {(value: any) => any} */
function emptyLike(value) {
  if (Array.isArray(value)) return new Array(value.length);
  if (value instanceof Map) return new Map();
  if (value instanceof Set) return new Set();
  if (value instanceof Error) return new (Object.hasOwn(ERRORS, value.name) ? Object(ERRORS)[value.name] : Error)();
  return {};
}
