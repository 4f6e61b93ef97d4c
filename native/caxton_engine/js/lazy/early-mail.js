// Keeps the messages that have come before the `receive` that wants them, in the agent's state.

import { crypto } from "../crypto.js";
import { fits } from "../templates.js";

/** @typedef {import("../message.js").Message} Message */
/** @typedef {import("../scheduler.js").Run} Run */
/** @typedef {import("../scheduler.js").Definition} Definition */

const MAX_MESSAGES = 100;
/** This is counted in characters of JSON. */
const MAX_SIZE = 256 * 1024;

/** @type {(definition: Definition, message: Message) => boolean} */
const wants = ({ early, children = {} }, message) =>
  (early !== undefined && fits(early, message)) || Object.values(children).some((child) => wants(child, message));

/** @type {(root: Run, message: Message) => boolean} Returns whether the message is kept. */
export function keep(root, message) {
  const { definition, progress } = root;
  const wanted = Object.entries(definition.children ?? {}).some(
    ([name, child]) => progress.children?.[name]?.status !== "done" && wants(child, message),
  );
  const kept = [...(progress.early ?? []), message];
  if (!wanted || kept.length > MAX_MESSAGES || JSON.stringify(kept).length > MAX_SIZE) return false;
  progress.early = kept;
  return true;
}

/** @type {(root: Run) => Promise<boolean>} Gives the oldest message that a behaviour now takes to that behaviour. */
export async function offerKept(root) {
  const { ctx, progress } = root;
  const { reply } = ctx;
  try {
    for (const message of progress.early ?? []) {
      // The turn's own message is another, and `ctx.reply` must answer this one.
      ctx.reply = replyTo(ctx, message);
      /** @param {unknown} value */
      const answer = (value) => value !== undefined && ctx.reply("inform", value);
      if (!(await root.offer({ message, answer }))) continue;
      progress.early = progress.early?.filter((other) => other !== message);
      if (!progress.early?.length) delete progress.early;
      return true;
    }
    return false;
  } finally {
    ctx.reply = reply;
  }
}

/** @type {(ctx: any, message: Message) => (performative: string, content?: unknown) => void} */
const replyTo = (ctx, message) => (performative, content) => {
  const { conversation_id, protocol, ontology, language } = message;
  const in_reply_to = message.reply_with ?? message.id;
  const fields = { performative, content, conversation_id, protocol, ontology, language, in_reply_to };
  ctx.send(message.reply_to ?? message.sender, { ...fields, reply_with: crypto.randomUUID() });
};
