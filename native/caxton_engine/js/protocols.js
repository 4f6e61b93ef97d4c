// The initiator's side of each protocol. The host runs them, as it does for Elixir.

import { request } from "./loop.js";
import { complete } from "./message.js";

/** @typedef {import("./message.js").Message} Message */

/** @type {(protocol: string) => (to: unknown, content?: unknown, options?: object) => Promise<Message>} */
const initiator =
  (protocol) =>
  async (to, content, options = {}) => {
    const [refusal, message] = await request(["protocol", protocol], "to", to, "content", content, "options", options);
    if (refusal) throw Object.assign(new Error(refusal[1]), { code: refusal[0], reply: complete(message) });
    return complete(message);
  };

const cancel = initiator("cancel");

/** @type {(chosen: any, bids: Message[]) => string[]} */
function bidders(chosen, bids) {
  const offered = new Set(bids.map((bid) => bid.sender));
  const names = [chosen ?? []].flat().map((bid) => bid?.sender);
  if (names.every((name) => offered.has(name))) return names;
  throw new TypeError("choose must return one of its bids, an array of them, null, or {again: bids, content}");
}

/** @type {(to: unknown, content: unknown, options?: Record<string, any>) => Promise<object>} */
async function contractNet(to, content, { choose, ...options } = {}) {
  if (typeof choose !== "function") throw new TypeError("a contract net needs a choose(bids, round) function");
  let step = await request(["contractNet"], "to", to, "content", content, "options", options);
  while (step.net) {
    /** @type {any} */
    let chosen;
    let names;
    try {
      chosen = await choose(step.bids.map(complete), step.round);
      names = bidders(chosen?.again || chosen, step.bids);
    } catch (error) {
      await request(["award", step.net, []]);
      throw error;
    }
    step = await (chosen?.again
      ? request(["again", step.net], "bids", names, "content", chosen.content)
      : request(["award", step.net], "bids", names));
  }
  for (const list of ["bids", "accepted", "results"]) step[list] = step[list].map(complete);
  return step;
}

export const protocols = {
  request: initiator("request"),
  query: initiator("query"),
  requestWhen: initiator("request_when"),
  propose: initiator("propose"),
  subscribe: initiator("subscribe"),
  /** @type {(conversation: Message, options?: object) => Promise<Message>} */
  cancel: ({ receiver, conversation_id }, options) => cancel(receiver, null, { conversation_id, ...options }),
  contractNet,
};
