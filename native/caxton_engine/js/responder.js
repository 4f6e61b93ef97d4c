// The responder's side of each protocol. `Caxton.Responder` is its twin.

import { afterTurn, ctx, reserved, unhandled } from "./agent.js";
import { structuredClone } from "./clone.js";
import * as json from "./json.js";

/** @typedef {import("./message.js").Message} Message */
/** @typedef {{ message: Message, expires: number }} Conversation */

const MAX_OPEN = 1000;
const DAY = 86_400_000;

/** @type {Record<string, string>} */
const HANDLERS = {
  request: "request",
  query: "query",
  "query-if": "query",
  "query-ref": "query",
  propose: "propose",
  cfp: "cfp",
  "accept-proposal": "accept",
  "reject-proposal": "reject",
  subscribe: "subscribe",
  "request-when": "requestWhen",
};

class Refusal {
  /** @param {unknown} reason */
  constructor(reason) {
    this.reason = reason;
  }
}

/** @param {unknown} [reason] */
export const refuse = (reason) => new Refusal(reason);

/**
 * Open conversations are part of the state, so they commit and roll back with it.
 * @type {(keep?: (conversation: Conversation) => boolean) => Conversation[]}
 */
function open(keep = () => true) {
  /** @type {Conversation[]} */
  const all = ctx.state.$conversations ?? [];
  const now = Date.now();
  const kept = all.filter((conversation) => conversation.expires > now && keep(conversation));
  if (kept.length > 0) ctx.state.$conversations = kept;
  else delete ctx.state.$conversations;
  return kept;
}

/** @type {(sender: string, id: string | null) => (conversation: Conversation) => boolean} */
const other =
  (sender, id) =>
  ({ message }) =>
    message.sender !== sender || message.conversation_id !== id;

/**
 * With no conversation id, only the same question is a repeat.
 * @type {(asked: Message) => (conversation: Conversation) => boolean}
 */
const notRepeatedBy = (asked) => (conversation) =>
  other(asked.sender, asked.conversation_id)(conversation) ||
  (asked.conversation_id === null && question(asked) !== question(conversation.message));

/** @param {Message} message */
const question = ({ performative, content }) => json.stringify([performative, content]);

/** @type {(message: Message, performative: string, content: unknown) => void} */
function tell(message, performative, content) {
  const { conversation_id, protocol, ontology, language } = message;
  const fields = { performative, content, conversation_id, protocol, ontology, language };
  ctx.send(message.reply_to ?? message.sender, { ...fields, in_reply_to: message.reply_with ?? message.id });
}

/** @type {(result: unknown) => [performative: string, content: unknown]} */
function outcome(result) {
  if (result instanceof Refusal) return ["failure", result.reason];
  return [result === undefined ? "inform-done" : "inform", result];
}

/** @type {(message: Message, ttl: number) => void} */
function agree(message, ttl) {
  // The state is JSON data, which has no bytes.
  if (message.content instanceof Uint8Array) message = { ...message, content: [...message.content] };
  const others = open(notRepeatedBy(message));
  if (others.length >= MAX_OPEN) return ctx.reply("refuse", "too many open conversations");
  const asked = Date.parse(message.performative === "subscribe" ? message.params.expires : message.reply_by);
  ctx.state.$conversations = [...others, { message, expires: Math.min(asked || Infinity, Date.now() + ttl) }];
  ctx.reply("agree");
}

/** @param {Message} message */
function cancel(message) {
  const before = open().length;
  if (open(other(message.sender, message.conversation_id)).length < before) ctx.reply("inform-done");
  else ctx.reply("failure", { error: "unknown_conversation", message: "there is no such conversation to cancel" });
}

/**
 * This runs in someone else's turn, so a throw fails its own conversation alone.
 * @param {{ when: Function, run: Function }} handler
 */
async function fulfil({ when, run }) {
  for (const { message } of open()) {
    if (message.performative !== "request-when") continue;
    let before;
    try {
      if (!(await when(message, ctx))) continue;
      before = structuredClone(ctx.state);
      tell(message, ...outcome(await run(message, ctx)));
    } catch (error) {
      if (before) ctx.state = before;
      tell(message, "failure", { error: "js_error", message: String(error) });
    }
    open((conversation) => conversation.message.id !== message.id);
  }
}

/** @type {(handlers: Record<string, any>) => Function} */
export function responder(handlers) {
  const known = [...Object.values(HANDLERS), "other", "ttl"];
  for (const name of Object.keys(handlers)) {
    if (!known.includes(name)) throw new TypeError(`a responder has no handler "${name}"`);
  }
  if (handlers.requestWhen) afterTurn.push(() => fulfil(handlers.requestWhen));
  const remembers = Boolean(handlers.subscribe || handlers.requestWhen);
  if (remembers) reserved.add("$conversations");

  /** @param {Message} message */
  async function onMessage(message) {
    const { performative } = message;
    if (remembers && performative === "cancel") return cancel(message);
    if (
      remembers &&
      performative === "failure" &&
      message.sender === "ams" &&
      message.content?.error === "unknown_receiver"
    ) {
      open(other(message.content.receiver, message.conversation_id));
    }
    const name = HANDLERS[performative];
    const handler = handlers[name];
    if (!handler) return handlers.other ? handlers.other(message, ctx) : unhandled();

    const result = name === "requestWhen" ? await handler.check?.(message, ctx) : await handler(message, ctx);
    if (name === "reject") return;
    if (result instanceof Refusal && name !== "accept") {
      return ctx.reply(name === "propose" ? "reject-proposal" : "refuse", result.reason);
    }
    if (name === "subscribe" || name === "requestWhen") return agree(message, handlers.ttl ?? DAY);
    if (name === "cfp") return ctx.reply(result === undefined ? "refuse" : "propose", result);
    if (name === "propose") return ctx.reply("accept-proposal", result);
    return ctx.reply(...outcome(result));
  }

  /** @type {(content: unknown, wants?: (subscription: Message) => unknown) => void} */
  onMessage.notify = (content, wants = () => true) => {
    for (const { message } of open()) {
      if (message.performative === "subscribe" && wants(message)) tell(message, "inform", content);
    }
  };
  return onMessage;
}
