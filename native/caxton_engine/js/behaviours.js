// The kinds of behaviour. `scheduler.js` runs them.

import { scheduler } from "./agent.js";
import { named } from "./scheduler.js";
import { check, fits } from "./templates.js";

/** @typedef {import("./scheduler.js").Definition} Definition */
/** @typedef {import("./scheduler.js").Run} Run */
/** @typedef {Pick<Definition, "onStart" | "onEnd">} Hooks */
/** @typedef {(ctx: any, self: any) => unknown} Action */
/** @typedef {(input: any, ctx: any, self: any) => unknown} Handler */

/** @type {(kind: string, hooks: Hooks, parts: Partial<Definition>) => Definition} */
const define = (kind, { onStart, onEnd }, parts) => ({ kind, onStart, onEnd, ...parts });

/** @type {<F>(callback: F) => F} */
function callable(callback) {
  if (typeof callback !== "function") throw new TypeError("a behaviour's action or handler must be a function");
  return callback;
}

/** @type {(action: Action) => (run: Run) => Promise<void>} */
const once = (action) => async (run) => {
  const result = await action(run.ctx, run.handle);
  // One that blocks itself runs again when it is restarted.
  if (run.progress.blocked) run.progress.missed = true;
  else run.finish(result);
};

/** @type {(action: Action, hooks?: Hooks) => Definition} */
export const oneShot = (action, hooks = {}) =>
  define("oneShot", hooks, { begin: (run) => (run.progress.missed = true), ring: once(callable(action)) });

/** @type {(milliseconds: number, action: Action, hooks?: Hooks) => Definition} */
export const waker = (milliseconds, action, hooks = {}) =>
  define("waker", hooks, { begin: (run) => run.setTimer(milliseconds), ring: once(callable(action)) });

/** @type {(milliseconds: number, action: Action, hooks?: Hooks) => Definition} */
export function ticker(milliseconds, action, hooks = {}) {
  callable(action);
  /** @param {Run} run */
  const begin = (run) => run.setTimer(milliseconds, (run.progress.period = milliseconds));
  return define("ticker", hooks, {
    begin,
    // New code may have another period.
    proceed: (run) => run.progress.period !== milliseconds && begin(run),
    ring: (run) => action(run.ctx, run.handle),
  });
}

/** @type {(template: any, handler: Handler, once: boolean) => Definition["take"]} */
const taking = (template, handler, once) => {
  const forEvents = "event" in Object(template);
  if (!forEvents) check(template);
  return async (run, stimulus) => {
    const isEvent = "event" in stimulus;
    if (isEvent ? template.event !== stimulus.event : forEvents || !fits(template, stimulus.message)) return false;
    const result = await handler(isEvent ? stimulus.data : stimulus.message, run.ctx, run.handle);
    if (once) run.finish(result);
    else if (!isEvent) stimulus.answer(result);
    return true;
  };
};

/** @type {(template: any, handler: Handler, hooks?: Hooks) => Definition} */
export const cyclic = (template, handler, hooks = {}) =>
  define("cyclic", hooks, { take: taking(template, callable(handler), false) });

/** @type {(template: any, handler: Handler, options?: Hooks & { timeout?: number, early?: boolean }) => Definition} */
export const receive = (template, handler, options = {}) =>
  define("receive", options, {
    early: options.early && !("event" in Object(template)) ? (template ?? {}) : undefined,
    begin: (run) => options.timeout !== undefined && run.setTimer(options.timeout),
    ring: (run) => run.finish("timeout"),
    take: taking(template, callable(handler), true),
  });

/** @type {(behaviours: any, hooks?: Hooks) => Definition} */
export function sequential(behaviours, hooks = {}) {
  const children = named(behaviours);
  return define("sequential", hooks, {
    children,
    async proceed(run) {
      let child;
      for (const name of Object.keys(children)) {
        await (child = run.child(name)).drive();
        if (!child.done || child.progress.asked) return;
      }
      run.finish(child?.progress.result);
    },
  });
}

/** @type {(behaviours: any, options?: Hooks & { until?: "all" | "any" | number }) => Definition} */
export function parallel(behaviours, options = {}) {
  const children = named(behaviours);
  const { until = "all" } = options;
  const needed = until === "all" ? Object.keys(children).length : until === "any" ? 1 : until;
  if (!Number.isInteger(needed) || needed > Object.keys(children).length)
    throw new TypeError('until must be "all", "any" or a number of the children');
  return define("parallel", options, {
    children,
    async proceed(run) {
      const ended = [];
      for (const name of Object.keys(children)) {
        const child = run.child(name);
        await child.drive();
        if (child.done && !child.progress.asked) ended.push(child.progress.result);
        if (ended.length >= needed) break;
      }
      if (ended.length >= needed) run.finish(until === "any" ? ended[0] : ended);
    },
  });
}

/** @typedef {{ initial: string, states: any, transitions?: Record<string, string | Record<string, string>> }} Machine */

/** @type {(machine: Machine, hooks?: Hooks) => Definition} */
export function fsm({ initial, states, transitions = {} }, hooks = {}) {
  const children = named(states);
  const targets = Object.values(transitions).flatMap((to) => (typeof to === "string" ? to : Object.values(to)));
  for (const name of [initial, ...Object.keys(transitions), ...targets]) {
    if (!Object.hasOwn(children, name)) throw new TypeError(`the state machine has no state "${name}"`);
  }
  return define("fsm", hooks, {
    children,
    async proceed(run) {
      const name = (run.progress.current ??= initial);
      const state = run.child(name);
      await state.drive();
      if (!state.done || state.progress.asked) return;
      const { result } = state.progress;
      const choices = transitions[name];
      if (choices === undefined) return run.finish(result);
      const next =
        typeof choices === "string" ? choices : choices[Object.hasOwn(choices, `${result}`) ? result : "default"];
      if (next === undefined) throw new RangeError(`the state "${name}" has no transition for "${result}"`);
      run.child((run.progress.current = next)).clear();
    },
  });
}

function running() {
  if (!scheduler) throw new Error("this works in a turn of an agent that exports behaviours");
  return scheduler;
}

/** @param {string} path */
export const behaviour = (path) => running().find(path).handle;

/** @type {(event: string, data?: unknown) => void} */
export function emit(event, data) {
  running().events.push({ event, data });
}
