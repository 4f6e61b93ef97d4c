// Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

export const capabilities = ["shipping"];

/** @type {(ctx: import("caxton").Context<number>) => void} */
export const init = (ctx) => {
  ctx.state = 0;
};

/** @type {import("caxton").OnMessage<number, unknown>} */
export const onMessage = async (msg, ctx) => {
  if (msg.performative === "accept-proposal") return ++ctx.state;
  if (msg.performative !== "cfp") return;
  if (typeof msg.content !== "number") throw new TypeError("the weight must be a number");
  return msg.content * (await ctx.tools.call("rate", "javascript"));
};
