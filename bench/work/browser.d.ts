/** The types of papaparse name this one, which is a browser's. */
type BufferSource = ArrayBufferView | ArrayBuffer;
