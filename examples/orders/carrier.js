// Quotes a shipment from its own tariff, and books it if it wins.

import { refuse, responder } from "caxton";

export const capabilities = ["shipping"];

export const onMessage = responder({
  cfp({ content: { kg } }, { env }) {
    if (kg > Number(env.max_kg)) return refuse(`over ${env.max_kg} kg`);
    return { cents: Math.round(Number(env.base) + kg * Number(env.per_kg)) };
  },
  accept(_, ctx) {
    ctx.state.booked = (ctx.state.booked ?? 0) + 1;
    return { booking: `${ctx.name}-${ctx.state.booked}` };
  },
});
