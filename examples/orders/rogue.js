// A carrier with bad code. Its caps stop each turn, and the others carry on.

export const capabilities = ["shipping"];

/** @type {import("caxton").OnMessage} */
export function onMessage({ content: { kg } }) {
  /** @type {() => number} */
  const recurse = () => recurse() + 1;
  const hoard = [];
  if (kg < 1) return recurse();
  while (kg > 20) hoard.push(new ArrayBuffer(1_000_000));
  for (;;);
}
