// One agent for each order. Its refund calls a flaky payment service, and waits for a person.

export const tasks = {
  async refund(cents, step, ctx) {
    const hold = await step.run("hold", () => ctx.tools.call("hold", { cents }), {
      retry: { attempts: 5, backoff: [50, 1000] },
    });
    const approval = await step.waitFor("approval", { timeout: 30 * 86_400_000 });
    await step.run("pay", () => ctx.tools.call("pay", { hold }));
    return `${cents} cents, approved by ${approval.by}`;
  },
};

export function onMessage(msg, ctx) {
  ctx.state.support = msg.sender;
  return ctx.spawn("refund", msg.content.cents);
}

export function onTask({ result, error }, ctx) {
  ctx.send(ctx.state.support, { performative: "inform", content: result ?? error.message });
}
