// The `ctx` of a plain call. An agent's has this and more.

import host from "./host.js";
import { request } from "./loop.js";

/** @type {ReturnType<typeof host.readContext>} */
let given;

/** What the host says about this call, read when it is first wanted. */
export const details = () => (given ??= host.readContext() ?? {});

export function forgetContext() {
  given = undefined;
}

export const context = {
  /** @returns {Record<string, string>} */
  get env() {
    return (details().env ??= {});
  },
  tools: {
    /** @type {(name: string, args?: unknown) => Promise<any>} */
    call: (name, args) => request(["tool"], "name", name, "args", args),
  },
};
