// What a guest gets from `import … from "caxton"`. `sdk/javascript/caxton.d.ts` declares it.

export { behaviour, cyclic, emit, fsm, oneShot, parallel, receive, sequential, ticker, waker } from "./behaviours.js";
export { context as ctx } from "./context.js";
export { refuse, responder } from "./responder.js";
export { matches } from "./templates.js";
