// Runs a contract net among all carriers, and takes the cheapest bid.

/** @type {import("caxton").OnMessage} */
export async function onMessage(msg, ctx) {
  const { accepted, results } = await ctx.protocols.contractNet({ capability: "shipping" }, msg.content, {
    conversation_id: msg.conversation_id,
    timeout: 2000,
    choose: (bids) => bids.reduce((best, bid) => (bid.content.cents < best.content.cents ? bid : best)),
  });
  if (accepted.length === 0) return ctx.reply("refuse", "no carrier takes this shipment");
  return { carrier: accepted[0].sender, ...accepted[0].content, ...results[0].content };
}
