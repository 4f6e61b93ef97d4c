/**
 * A view of the bytes of a buffer or of a typed array.
 * @param {unknown} data
 * @returns {Uint8Array | undefined}
 */
export function asBytes(data) {
  if (data instanceof Uint8Array) return data;
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  if (data instanceof ArrayBuffer || data instanceof SharedArrayBuffer) return new Uint8Array(data);
}

/**
 * @param {unknown} data
 * @param {string} what
 * @returns {Uint8Array}
 */
export function needBytes(data, what) {
  const bytes = asBytes(data);
  if (!bytes) throw new TypeError(`${what} must be an ArrayBuffer or a typed array`);
  return bytes;
}

/**
 * The value as a string that UTF-8 can hold.
 * @param {unknown} value
 * @returns {string}
 */
export const asText = (value) => `${value}`.toWellFormed();
