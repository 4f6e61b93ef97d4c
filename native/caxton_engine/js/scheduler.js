// Runs an agent's behaviours. A definition is code, made at the top level. Its
// progress is plain data in `ctx.state.$behaviours`, at the same path.

import { lazy } from "./lazy.js";

/** @typedef {import("./message.js").Message} Message */
/** @typedef {{ message: Message, answer(value: unknown): void } | { event: string, data: unknown }} Stimulus */

/**
 * @typedef {object} Definition
 * @property {string} kind
 * @property {Record<string, Definition>} [children]
 * @property {any} [early] the template of the messages that are to wait for it
 * @property {(run: Run) => unknown} [begin]
 * @property {(run: Run) => unknown} [proceed] moves a composite on
 * @property {(run: Run) => unknown} [ring] its timer has rung
 * @property {(run: Run, stimulus: Stimulus) => Promise<boolean>} [take]
 * @property {(ctx: any, self: object) => unknown} [onStart]
 * @property {(ctx: any, self: object, result: unknown) => unknown} [onEnd]
 */

/**
 * @typedef {object} Progress
 * @property {string} kind
 * @property {"active" | "done"} [status]
 * @property {Record<string, Progress>} [children]
 * @property {Message[]} [early] the root's messages that wait for a later `receive`
 * @property {any} [data] the user's own
 * @property {any} [result]
 * @property {string} [current] a composite's running child
 * @property {boolean} [timer] it has a timer set
 * @property {number} [period] a ticker's
 * @property {boolean} [missed] that timer rang while it was blocked
 * @property {boolean | "timed"} [blocked]
 * @property {"done" | "reset"} [asked] takes effect once the running handler returns
 */

const PREFIX = "$behaviours/";
const UNBLOCK = "/$unblock";
/** A failed turn rolls its progress back, so a timer that should ring once repeats until a turn commits. */
const RETRY = 1000;

/** One behaviour, with its progress. */
export class Run {
  /**
   * @param {Scheduler} scheduler
   * @param {Definition} definition
   * @param {Progress} progress
   * @param {string} path
   * @param {Run} [parent]
   */
  constructor(scheduler, definition, progress, path, parent) {
    this.scheduler = scheduler;
    this.ctx = scheduler.ctx;
    this.definition = definition;
    this.progress = progress;
    this.path = path;
    this.parent = parent;
  }

  /** @type {(name: string) => Run} */
  child(name) {
    const { children = {} } = this.definition;
    if (!Object.hasOwn(children, name)) throw new RangeError(`there is no behaviour "${this.path}${name}"`);
    const all = (this.progress.children ??= {});
    const { kind } = children[name];
    // New code may have another kind of behaviour under this name.
    if (!Object.hasOwn(all, name) || all[name].kind !== kind) all[name] = { kind };
    return new Run(this.scheduler, children[name], all[name], `${this.path}${name}/`, this);
  }

  /** @returns {Run[]} the children that have been reached */
  started() {
    const { children = {} } = this.progress;
    return Object.keys(this.definition.children ?? {})
      .filter((name) => children[name]?.status)
      .map((name) => this.child(name));
  }

  get done() {
    return this.progress.status === "done";
  }

  /** @returns {boolean} */
  get blocked() {
    return Boolean(this.progress.blocked || this.parent?.blocked);
  }

  /** What handlers get as `self`. */
  get handle() {
    const { progress, scheduler, ctx } = this;
    const unblock = this.#timerName + UNBLOCK;
    /** @type {(changes: Partial<Progress>) => void} */
    const change = (changes) => {
      if (progress.blocked === "timed" && "blocked" in changes) ctx.cancelTimer(unblock);
      Object.assign(progress, changes);
      scheduler.changed = true;
    };
    return {
      get data() {
        return (progress.data ??= {});
      },
      get status() {
        return progress.status === "active" && progress.blocked ? "blocked" : (progress.status ?? "new");
      },
      get result() {
        return progress.result;
      },
      /** @param {unknown} [result] */
      done: (result) => change({ asked: "done", result }),
      reset: () => change({ asked: "reset" }),
      restart: () => change({ blocked: false }),
      /** @param {number} [milliseconds] */
      block(milliseconds) {
        change({ blocked: milliseconds === undefined || "timed" });
        if (milliseconds !== undefined) ctx.setTimer(unblock, { after: milliseconds, every: RETRY });
      },
    };
  }

  get #timerName() {
    return PREFIX + this.path.slice(0, -1);
  }

  /** @type {(after: number, every?: number) => void} */
  setTimer(after, every = RETRY) {
    this.progress.timer = true;
    this.ctx.setTimer(this.#timerName, { after, every });
  }

  /** @param {unknown} result */
  finish(result) {
    if (!this.progress.asked) this.handle.done(result);
  }

  /** Cancels the timers of this behaviour and of all below it, and takes them out of the running. */
  halt() {
    for (const child of this.started()) child.halt();
    if (this.progress.timer) this.ctx.cancelTimer(this.#timerName);
    this.handle.restart();
    for (const key of ["timer", "missed", "blocked", "asked"]) delete Object(this.progress)[key];
    this.progress.status = "done";
  }

  clear() {
    this.halt();
    for (const key of Object.keys(this.progress)) if (key !== "kind") delete Object(this.progress)[key];
  }

  /** Does all that can be done without a message or a timer. */
  async drive() {
    const { definition, progress } = this;
    if (progress.asked === "reset") this.clear();
    if (!progress.status && !progress.blocked && !progress.asked) {
      progress.status = "active";
      await definition.onStart?.(this.ctx, this.handle);
      await definition.begin?.(this);
    }
    if (progress.status === "active" && !progress.blocked && !progress.asked) {
      if (progress.missed) {
        delete progress.missed;
        await definition.ring?.(this);
      }
      await definition.proceed?.(this);
    }
    if (progress.asked === "done") {
      const ended = this.done;
      this.halt();
      if (!ended) await definition.onEnd?.(this.ctx, this.handle, progress.result);
    }
  }

  /**
   * A message goes to the first behaviour that takes it, and an event to all of them.
   * @param {Stimulus} stimulus
   * @returns {Promise<boolean>}
   */
  async offer(stimulus) {
    if (this.progress.status !== "active" || this.progress.blocked || this.progress.asked) return false;
    if (this.definition.take) return this.definition.take(this, stimulus);
    for (const child of this.started()) if ((await child.offer(stimulus)) && "message" in stimulus) return true;
    return false;
  }
}

/** @type {(definition: Definition) => boolean} */
const wantsEarlyMail = ({ early, children = {} }) =>
  early !== undefined || Object.values(children).some(wantsEarlyMail);

export class Scheduler {
  /** @type {Stimulus[]} */
  events = [];
  changed = false;

  /**
   * @param {Record<string, Definition>} behaviours
   * @param {any} ctx
   */
  constructor(behaviours, ctx) {
    this.ctx = ctx;
    /** @type {Definition} */
    this.root = {
      kind: "agent",
      children: named(behaviours),
      async proceed(run) {
        for (const name of Object.keys(behaviours)) await run.child(name).drive();
      },
    };
  }

  get #run() {
    return new Run(this, this.root, (this.ctx.state.$behaviours ??= { kind: "agent" }), "");
  }

  /** @type {(path: string) => Run} */
  find(path) {
    return path.split("/").reduce((run, name) => run.child(name), this.#run);
  }

  /**
   * Other code may have had the behaviour. Its timer now ends, so if that code comes back it must begin anew.
   * @type {(path: string) => Run | undefined}
   */
  #findOrForget(path) {
    let run = this.#run;
    for (const name of path.split("/")) {
      if (!Object.hasOwn(run.definition.children ?? {}, name)) return void delete run.progress.children?.[name];
      run = run.child(name);
    }
    return run;
  }

  /** @type {(timer: string) => boolean} */
  owns(timer) {
    return timer.startsWith(PREFIX);
  }

  /** @param {string} timer */
  async ring(timer) {
    const unblocks = timer.endsWith(UNBLOCK);
    const run = this.#findOrForget(timer.slice(PREFIX.length, unblocks ? -UNBLOCK.length : undefined));
    if (unblocks && run?.progress.blocked) run.handle.restart();
    else if (unblocks || !run?.progress.timer) this.ctx.cancelTimer(timer);
    else if (run.blocked) run.progress.missed = true;
    else await run.definition.ring?.(run);
  }

  /** @type {(message: Message, answer: (value: unknown) => void) => Promise<boolean>} */
  async offer(message, answer) {
    const root = this.#run;
    if (await root.offer({ message, answer })) return true;
    return wantsEarlyMail(this.root) && lazy("early-mail").keep(root, message);
  }

  async settle() {
    for (;;) {
      do {
        this.changed = false;
        await this.#run.drive();
      } while (this.changed);
      const event = this.events.shift();
      const root = this.#run;
      if (event) await root.offer(event);
      else if (!root.progress.early || !(await lazy("early-mail").offerKept(root))) return;
    }
  }
}

/** @type {(behaviours: any) => Record<string, Definition>} */
export function named(behaviours) {
  const entries = Object(behaviours) === behaviours ? Object.entries(behaviours) : Object.entries([undefined]);
  for (const [name, definition] of entries) {
    if (!definition?.kind) throw new TypeError('behaviours must be an object or an array of behaviours from "caxton"');
    if (/[/$]|^__proto__$/.test(name)) throw new TypeError(`"${name}" cannot name a behaviour; leave out / and $`);
  }
  return Object.fromEntries(entries);
}
