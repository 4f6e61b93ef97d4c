/** @type {import("caxton").OnMessage} */
export const onMessage = (msg) => msg.content;
