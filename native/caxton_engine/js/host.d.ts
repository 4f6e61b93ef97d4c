/** The native functions of `src/bindings.rs`. */
declare const host: {
  readState(): unknown;
  readContext(): { name?: string; env?: Record<string, string>; attempt?: number } | undefined;
  readAnswer(): [id: number, ok: boolean, value: any] | undefined;
  readBytes(): Uint8Array;
  writeBytes(bytes: Uint8Array): void;
  writeState(state: unknown): void;
  /** `parts` alternates between the name that an error gives a value, and the value. */
  effect(head: unknown[], ...parts: unknown[]): void;
  /** The effect of a handler's returned value. */
  answer(content: unknown): void;
  request(head: unknown[], ...parts: unknown[]): void;
  invalidOutput(message: string): never;
  /** Imports a module and runs it at once. With `own`, the name is that of one of the engine's files. */
  load(name: string, own: boolean): any;
  /** Whether there is room for another line. */
  log(level: number, line: string): boolean;
  wait(milliseconds: number): void;
  /** Milliseconds since the call began. */
  now(): number;
  /** Seeds the randomness of a task's function. */
  beginReplay(seed: string): void;
  /** Stops the clock at that time, and uses that randomness. Without a time, the real ones are back. */
  replayTime(milliseconds: number | undefined): void;
  random(length: number): Uint8Array<ArrayBuffer>;
  digest(hash: string, data: Uint8Array): Uint8Array<ArrayBuffer>;
  hmac(hash: string, key: Uint8Array, data: Uint8Array): Uint8Array<ArrayBuffer>;
  hkdf(hash: string, key: Uint8Array, salt: Uint8Array, info: Uint8Array, length: number): Bytes | undefined;
  pbkdf2(hash: string, key: Uint8Array, salt: Uint8Array, rounds: number, length: number): Bytes;
  aesGcm(encrypt: boolean, key: Uint8Array, iv: Uint8Array, aad: Uint8Array, data: Uint8Array): Bytes | undefined;
  generateKey(family: string, bits: number): Bytes[] | undefined;
  decodeKey(family: string, format: string, data: Uint8Array): Bytes[] | undefined;
  encodeKey(family: string, format: string, key: Bytes[]): Bytes | undefined;
  sign(family: string, key: Bytes[], hash: string, salt: number | undefined, data: Uint8Array): Bytes | undefined;
  verify(
    family: string,
    key: Bytes[],
    hash: string,
    salt: number | undefined,
    data: Uint8Array,
    signature: Uint8Array,
  ): boolean;
  rsaOaep(key: Bytes[], hash: string, label: string, data: Uint8Array): Bytes | undefined;
  encodeText(text: string): Uint8Array;
  textDecoder(label: string, fatal: boolean, keepBom: boolean): Decoder | undefined;
  /** Calls a method of one of the services in `native/caxton_intl`, and throws its error. */
  intl(settings: unknown[], method: string, ...given: unknown[]): any;
  /** Whether the call's locale is English, with no keywords. */
  isEnglish(): boolean;
  withCollationShortcut(localeCompare: Function): Function;
  parseUrl(input: string, base?: string): Record<string, string> | undefined;
  changeUrl(href: string, part: string, value: string): Record<string, string>;
  parseQuery(query: string): [string, string][];
  formatQuery(pairs: [string, string][]): string;
};

export type Bytes = Uint8Array<ArrayBuffer>;

export interface Decoder {
  encoding: string;
  decode(bytes: Uint8Array, last: boolean): string | undefined;
}

export default host;

/** What QuickJS has beyond the standard library. */
declare global {
  class DOMException extends Error {
    constructor(message?: string, name?: string);
  }
  interface Uint8ArrayConstructor {
    fromBase64(text: string, options?: object): Bytes;
    fromHex(text: string): Bytes;
  }
  interface Uint8Array {
    toBase64(options?: object): string;
    toHex(): string;
  }
  interface String {
    toWellFormed(): string;
  }
  function queueMicrotask(callback: () => void): void;
  function atob(text: string): string;
  function btoa(text: string): string;
  interface JSON {
    rawJSON(text: string): object;
  }
}
