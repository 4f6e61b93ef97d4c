// The guest of the model-based test, which puts a line that defines CODE before this text.
// Each good turn adds an entry to the log in the state, and tells the test of that entry.
/* global CODE */

let turns = 0;

function record(ctx, fields) {
  const entry = { agent: ctx.name, life: ctx.state.life, code: CODE, turns: ++turns, ...fields };
  ctx.state.log.push(entry);
  ctx.send("test", { performative: "inform", content: entry });
}

export function init(ctx) {
  ctx.subscribe("news");
}

export function onTimer(id, ctx) {
  record(ctx, { kind: "timer", id });
}

export async function onMessage(msg, ctx) {
  const id = msg.conversation_id;
  if (msg.performative === "failure") return record(ctx, { kind: "failure", id, from: msg.sender });
  if (msg.content === "which code?") return CODE;
  if (CODE === "bad canary") throw new Error("the canary is bad");

  const { action, argument, stream, number } = msg.content;
  record(ctx, { kind: "mail", id, stream, number });

  // Replicas keep no order, so what they pass on belongs to no stream.
  const onward = {
    performative: "inform",
    conversation_id: `${id}/onward`,
    content: {
      action: "note",
      stream: ctx.state.ordered ? `${ctx.name}/${ctx.state.life}` : null,
      number: ctx.state.log.length,
    },
  };

  if (action === "forward") ctx.send(argument, onward);
  if (action === "publish") ctx.send({ topic: "news" }, onward);
  if (action === "timer") ctx.setTimer(id, { after: argument });
  if (action === "tool") await ctx.tools.call("tool", argument);
  if (action === "caught_tool") await ctx.tools.call("tool", argument).catch(() => null);
  if (action === "spin") for (let i = 0; i < argument; i++);
  if (action === "throw") throw new Error("it was told to throw");
}
