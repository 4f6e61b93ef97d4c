// One agent for each order. Its refund calls a flaky payment service, and waits for a person.

/** @import { Context, Message, Step, TaskOutcome } from "caxton" */

export const tasks = {
  /** @type {(cents: number, step: Step, ctx: Pick<Context, "tools">) => Promise<string>} */
  async refund(cents, step, ctx) {
    const hold = await step.run("hold", () => ctx.tools.call("hold", { cents }), {
      retry: { attempts: 5, backoff: [50, 1000] },
    });
    /** @type {{ by: string }} */
    const approval = await step.waitFor("approval", { timeout: 30 * 86_400_000 });
    await step.run("pay", () => ctx.tools.call("pay", { hold }));
    return `${cents} cents, approved by ${approval.by}`;
  },
};

/** @type {(msg: Message<{ cents: number }>, ctx: Context) => string} */
export function onMessage(msg, ctx) {
  ctx.state.support = msg.sender;
  return ctx.spawn("refund", msg.content.cents);
}

/** @type {(task: TaskOutcome, ctx: Context) => void} */
export function onTask({ result, error }, ctx) {
  ctx.send(ctx.state.support, { performative: "inform", content: result ?? error?.message });
}
