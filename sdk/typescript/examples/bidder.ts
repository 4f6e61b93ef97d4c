// Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

import type { Init, OnMessage } from "caxton";

export const capabilities = ["shipping"];

export const init: Init<number> = (ctx) => {
  ctx.state = 0;
};

export const onMessage: OnMessage<number, unknown> = async (msg, ctx) => {
  if (msg.performative === "accept-proposal") return ++ctx.state;
  if (msg.performative !== "cfp") return;
  if (typeof msg.content !== "number") throw new TypeError("the weight must be a number");
  return msg.content * (await ctx.tools.call("rate", "typescript"));
};
