import type { OnMessage } from "caxton";

export const onMessage: OnMessage = (msg) => msg.content;
