// An agent's turn: its `ctx`, and which export handles what.

import { asBytes } from "./bytes.js";
import { context, details } from "./context.js";
import { crypto } from "./crypto.js";
import { TextDecoder, TextEncoder } from "./encoding.js";
import host from "./host.js";
import * as json from "./json.js";
import { lazy } from "./lazy.js";
import { request } from "./loop.js";
import { complete } from "./message.js";
import { protocols } from "./protocols.js";
import { Scheduler } from "./scheduler.js";
import { store } from "./store.js";

/** @typedef {import("./message.js").Message} Message */

/** @type {Record<string, any>} */
let program = {};
/** @type {Scheduler | undefined} */
export let scheduler;
/** @type {(() => unknown)[]} What the program's responders do at the end of every turn. */
export const afterTurn = [];
/** @type {Set<string>} The keys of the state that behaviours and responders keep. They outlive its being replaced. */
export const reserved = new Set();
/** @type {any} */
let state;
/** A turn that never looks at its state pays nothing for it. */
let stateRead = false;

/** @type {(operation: string, name: string) => (argument: unknown) => void} */
const effect = (operation, name) => (argument) => host.effect([operation], name, argument);

/** @type {(kind: string) => (name: string, value?: number) => void} */
const metric =
  (kind) =>
  (name, value = 1) =>
    host.effect(["metric", kind], "name", name, "value", value);

export const ctx = {
  get name() {
    return details().name;
  },
  get env() {
    return context.env;
  },
  get attempt() {
    return details().attempt ?? 1;
  },
  get state() {
    if (!stateRead) state = host.readState();
    stateRead = true;
    return state;
  },
  set state(value) {
    if (reserved.size > 0 && Object(value) === value && !Array.isArray(value)) {
      for (const key of reserved) if (!(key in value) && ctx.state?.[key]) value[key] = state[key];
    }
    stateRead = true;
    state = value;
  },
  tools: context.tools,

  /** @type {(to: unknown, fields?: Message) => void} */
  send: (to, fields = {}) => host.effect(["send"], "to", to, "message", fields),
  /** @type {(performative: string, content?: unknown) => void} */
  reply: (performative, content) => host.effect(["reply"], "performative", performative, "content", content),
  /** @type {(topic: string, content?: unknown) => void} */
  publish: (topic, content) => host.effect(["publish"], "topic", topic, "content", content),
  subscribe: effect("subscribe", "topic"),
  unsubscribe: effect("unsubscribe", "topic"),
  advertise: effect("advertise", "capability"),
  withdraw: effect("withdraw", "capability"),
  watch: effect("watch", "capability"),
  unwatch: effect("unwatch", "capability"),
  /** @type {(name: string, when: object) => void} */
  setTimer: (name, when) => host.effect(["setTimer"], "name", name, "when", when),
  cancelTimer: effect("cancelTimer", "name"),
  /** @type {(name: string, input?: unknown) => string} */
  spawn(name, input) {
    if (!Object.hasOwn(Object(program.tasks), name)) throw new TypeError(`the export tasks has no function "${name}"`);
    const id = crypto.randomUUID();
    host.effect(["spawn", id], "name", name, "input", input);
    return id;
  },
  /** @type {(id: string, name: string, value?: unknown) => void} */
  signal: (id, name, value) => host.effect(["signal"], "id", id, "name", name, "value", value),
  cancelTask: effect("cancelTask", "id"),
  stop: () => host.effect(["stop"]),
  move: effect("move", "node"),
  /** @type {(suffix: string, node?: string) => void} */
  clone: (suffix, node) => host.effect(["clone"], "suffix", suffix, "node", node),
  pin: effect("pin", "milliseconds"),
  metrics: { counter: metric("counter"), gauge: metric("gauge"), histogram: metric("histogram") },

  /** @type {(to: unknown, fields?: Message, options?: { timeout?: number }) => Promise<Message>} */
  ask: (to, fields = {}, options = {}) =>
    request(["ask"], "to", to, "message", fields, "options", options).then(complete),
  /** @type {(capability: string) => Promise<string[]>} */
  find: (capability) => request(["find"], "capability", capability),
  /** @type {(query?: object) => Promise<object[]>} */
  search: (query = {}) => request(["search"], "query", query),
  /** @type {() => Promise<string[]>} */
  nodes: () => request(["nodes"]),
  protocols,
  store,
};

/** @type {(exports: Record<string, any>, entryPoints: string[]) => void} */
export function adoptProgram(exports, entryPoints) {
  program = exports;
  for (const name of entryPoints) {
    if (!["default", "behaviours", "capabilities"].includes(name) && typeof exports[name] !== "function") {
      throw new TypeError(`the export ${name} must be a function`);
    }
  }
  if (exports.behaviours === undefined) return;
  scheduler = new Scheduler(exports.behaviours, ctx);
  reserved.add("$behaviours");
}

/**
 * Hands the handler's result to `use`, with no promise unless it is one.
 * @type {(result: any, use: (value: any) => void) => unknown}
 */
const whenDone = (result, use) => (typeof result?.then === "function" ? result.then(use) : use(result));

/** Says that the agent has no handler for the turn's message. */
export const unhandled = () => host.effect(["unhandled"]);

/** @param {unknown} value */
function answer(value) {
  if (value !== undefined) host.answer(value);
}

/** @param {unknown} result */
function answerWithMessage(result) {
  if (result === undefined || result === null) return;
  const bytes = asBytes(result) ?? host.invalidOutput("handle_message must return a Uint8Array or null");
  let message;
  try {
    message = json.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch (error) {
    host.invalidOutput(`handle_message did not return UTF-8 JSON: ${error}`);
  }
  if (message !== null) host.effect(["message"], "message", message);
}

/** @param {Message} message */
function handle(message) {
  if (program.onMessage) return whenDone(program.onMessage(message, ctx), answer);
  if (!program.handle_message) return unhandled();
  if (message.content instanceof Uint8Array) message.content = [...message.content];
  const bytes = new TextEncoder().encode(json.stringify(message));
  return whenDone(program.handle_message(bytes, ctx), answerWithMessage);
}

function describe() {
  if (program.capabilities !== undefined) host.effect(["describe"], "capabilities", program.capabilities ?? []);
}

/** @type {Record<string, (argument: any) => unknown>} */
const events = {
  timer: (name) => (scheduler?.owns(name) ? scheduler.ring(name) : program.onTimer?.(name, ctx)),
  init() {
    describe();
    return program.init?.(ctx);
  },
  migrate() {
    describe();
    return whenDone(program.migrate?.(ctx.state, ctx), (migrated) => {
      if (migrated !== undefined) ctx.state = migrated;
    });
  },
  shutdown: () => program.shutdown?.(ctx),
};

/** @type {(message: Message, event?: { name: string, argument?: unknown }) => unknown} */
export function turn(message, event) {
  if (event?.name === "task") return lazy("tasks").runTask(program.tasks, event.argument);
  let result;
  if (event)
    result = event.name in events ? events[event.name](event.argument) : program[event.name]?.(event.argument, ctx);
  else if (message.protocol === "caxton-task" && message.sender === "ams" && message.performative === "inform")
    result = program.onTask?.(message.content, ctx);
  else if (scheduler) result = scheduler.offer(message, answer).then((taken) => taken || handle(message));
  else result = handle(message);
  return (scheduler || afterTurn.length > 0) && event?.name !== "shutdown" ? finish(result) : result;
}

/** @param {unknown} result */
async function finish(result) {
  await result;
  await scheduler?.settle();
  for (const step of afterTurn) await step();
}

export function endTurn() {
  if (stateRead) host.writeState(state);
}

export function forgetTurn() {
  state = undefined;
  stateRead = false;
}
