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
  /** Whether there is room for another line. */
  log(level: number, line: string): boolean;
  wait(milliseconds: number): void;
  /** Milliseconds since the call began. */
  now(): number;
  random(length: number): Uint8Array<ArrayBuffer>;
  digest(hash: string, data: Uint8Array): Uint8Array<ArrayBuffer>;
  hmac(hash: string, key: Uint8Array, data: Uint8Array): Uint8Array<ArrayBuffer>;
  encodeText(text: string): Uint8Array;
  textDecoder(label: string, fatal: boolean, keepBom: boolean): Decoder | undefined;
  /** Gives nothing if it needs both strings in normal form D. */
  collate(left: string, right: string, options: number): number | undefined;
  withCollationShortcut(localeCompare: Function): Function;
  parseUrl(input: string, base?: string): Record<string, string> | undefined;
  changeUrl(href: string, part: string, value: string): Record<string, string>;
  parseQuery(query: string): [string, string][];
  formatQuery(pairs: [string, string][]): string;
};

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
    fromBase64(text: string, options: object): Uint8Array;
  }
  interface Uint8Array {
    toBase64(options: object): string;
    toHex(): string;
  }
  interface JSON {
    rawJSON(text: string): object;
  }
}
