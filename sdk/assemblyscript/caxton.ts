// Agents for Caxton, in AssemblyScript. Values are JSON text, so use any JSON library, or none.

import { random_get } from "./wasi_snapshot_preview1";

// These are imported from the module that this file is named for.
declare function call(request: usize, length: usize): i32;
declare function answer(target: usize): void;

export enum Event {
  Message,
  Timer,
  Init,
  Migrate,
  Shutdown,
  /** `request("event")` gives its name and argument. */
  Other,
}

/** When `ok` is false, `json` is `[code, message]`. */
export class Answer {
  constructor(
    public ok: bool,
    public json: string,
  ) {}
}

export function caxton_abi_version(): i32 {
  return 1;
}

/** Makes any request of the ABI. Each argument is JSON, so pass text through `quote`. */
export function request(operation: string, args: string[] = []): Answer {
  const text = String.UTF8.encode(`[${[quote(operation)].concat(args).join(",")}]`);
  const length = call(changetype<usize>(text), text.byteLength);
  const bytes = new ArrayBuffer(abs(length));
  answer(changetype<usize>(bytes));
  return new Answer(length >= 0, String.UTF8.decode(bytes));
}

export function quote(text: string): string {
  const parts: string[] = [];
  let start = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code >= 0x20 && code != 0x22 && code != 0x5c) continue;
    parts.push(`${text.slice(start, at)}\\u${code.toString(16).padStart(4, "0")}`);
    start = at + 1;
  }
  return `"${parts.join("")}${text.slice(start)}"`;
}

/** Call this first in `caxton_turn`. It also seeds `Math.random`. */
export function begin(): Event {
  Math.seedRandom(reinterpret<i64>(seed()));
  if (field("id") != "null") return Event.Message;
  const event = request("event").json;
  if (event.includes('"name":"timer"')) return Event.Timer;
  if (event.includes('"name":"init"')) return Event.Init;
  if (event.includes('"name":"migrate"')) return Event.Migrate;
  return event.includes('"name":"shutdown"') ? Event.Shutdown : Event.Other;
}

/** One field of the turn's message. */
export function field(name: string): string {
  return request("field", [quote(name)]).json;
}

export function is(performative: string): bool {
  return field("performative") == quote(performative);
}

/** The state as the turn found it. */
export function state(): string {
  return request("state").json;
}

/** Which try of this message or timer the turn is, from 1. */
export function attempt(): i32 {
  const parts = request("context").json.split('"attempt":');
  for (let at = 1; at < parts.length; at++) {
    // A variable of the environment may have the same name, but its value is a string.
    if (!parts[at].startsWith('"')) return i32(parseInt(parts[at], 10));
  }
  return 1;
}

export function tool(name: string, args: string = "null"): Answer {
  return request("tool", [quote(name), args]);
}

export function setState(json: string): void {
  request("setState", [json]);
}

/** Replies, if the message expects it. */
export function respond(content: string): void {
  request("return", [content]);
}

export function reply(performative: string, content: string): void {
  request("reply", [quote(performative), content]);
}

export function send(to: string, fields: string): void {
  request("send", [quote(to), fields]);
}

export function advertise(capability: string): void {
  request("advertise", [quote(capability)]);
}

/** Fails the turn, with no further attempt. */
export function failNoRetry(message: string): void {
  request("fail", [quote(message), '""', '{"retry":false}']);
}

/** The compiler's `abort`, so that a `throw` fails the turn. */
export function fail(message: string | null, file: string | null, line: u32, column: u32): void {
  request("fail", [quote(message ? message : "abort"), quote(`    at ${file ? file : "?"}:${line}:${column}`)]);
}

/** The compiler's `seed`. */
export function seed(): f64 {
  const bytes = memory.data(8);
  random_get(bytes, 8);
  return load<f64>(bytes);
}
