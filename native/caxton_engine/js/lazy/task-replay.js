// A task's function, and what its records do to it. This has no effects, so equal records give an equal course.
// docs/formats.md lists the records.

import { checkDuration, checkKeys, checkName, runOptions, timedOut, toError } from "./task-options.js";

const MAX_OPEN = 1000;

/**
 * A step that has not ended. Steps are numbered in the order that the function asks for them.
 * @typedef {object} Step
 * @property {number} index
 * @property {string} name
 * @property {(value: unknown) => void} resolve
 * @property {(error: unknown) => void} reject
 * @property {number} due when its next attempt may begin, its sleep ends, or its wait times out
 */

/**
 * @typedef {object} Attempts
 * @property {(details: { attempt: number }) => unknown} body
 * @property {import("./task-options.js").RunOptions} options
 * @property {number} failures
 * @property {boolean} [begun] an attempt is under way, or its record is
 */

/** @typedef {Step & Attempts} Run */

export class Replay {
  count = 0;
  /** @type {Map<number, Run>} */
  runs = new Map();
  /** @type {Set<Step>} Sleeps, which have no name, and waits for signals. */
  waits = new Set();
  /** @type {Map<string, unknown[]>} The signals that came early. */
  signals = new Map();

  /**
   * @param {number} clock
   * @param {{ timeout: number, longest: number }} limits
   * @param {() => boolean} insideStep
   */
  constructor(clock, limits, insideStep) {
    this.clock = clock;
    this.insideStep = insideStep;
    /** What the function gets as `step`. */
    this.step = {
      /** @type {(name: string, body: Attempts["body"], options?: object) => Promise<unknown>} */
      run: (name, body, options = {}) => {
        if (typeof body !== "function") throw new TypeError("step.run takes a name and a function");
        const attempts = { body, options: runOptions(options, limits), failures: 0 };
        return this.#open(checkName(name), 0, (step) => this.runs.set(step.index, { ...step, ...attempts }));
      },
      /** @type {(milliseconds: number) => Promise<unknown>} */
      sleep: (milliseconds) =>
        this.#open("", this.clock + checkDuration("a sleep", milliseconds), (step) => this.waits.add(step)),
      /** @type {(name: string, options?: object) => Promise<unknown>} */
      waitFor: (name, options = {}) => {
        const { timeout } = checkKeys(options, ["timeout"]);
        const due = timeout === undefined ? Infinity : this.clock + checkDuration("a wait's timeout", timeout);
        return this.#open(checkName(name), due, (step) => {
          const early = this.signals.get(name);
          if (early?.length) step.resolve(early.shift());
          else this.waits.add(step);
        });
      },
    };
  }

  /** @type {(name: string, due: number, register: (step: Step) => unknown) => Promise<unknown>} */
  #open(name, due, register) {
    if (this.insideStep()) throw new Error("a step cannot begin inside another step");
    if (this.runs.size + this.waits.size >= MAX_OPEN) throw new RangeError(`a task may have ${MAX_OPEN} open steps`);
    const promise = new Promise((resolve, reject) => register({ index: this.count++, name, due, resolve, reject }));
    // The function may await this only in a later replay.
    promise.catch(() => {});
    return promise;
  }

  /** @returns {Step | undefined} the sleep or the wait that is due first */
  firstWait() {
    let first;
    for (const step of this.waits) if (!first || step.due < first.due) first = step;
    return first;
  }

  /**
   * Applies a record, or first ends one wait that was due before it. Throws if the record fits no step.
   * @param {any[]} record
   * @returns {boolean} whether the record is used up
   */
  apply([kind, at, ...rest]) {
    if (kind === "wait") return true;
    this.clock = Math.max(this.clock, at);
    const due = this.firstWait();
    if (due && due.due <= at) {
      this.waits.delete(due);
      if (due.name === "") due.resolve(undefined);
      else due.reject(timedOut(`the signal "${due.name}" did not come in time`));
      return false;
    }
    if (kind === "signal") this.#signal(rest[0], rest[1]);
    else if (kind !== "tick") this.#attemptEnded(kind, rest[0], rest[1], rest[2], rest[3]);
    return true;
  }

  /** @type {(name: string, value: unknown) => void} */
  #signal(name, value) {
    for (const step of this.waits) {
      if (step.name !== name) continue;
      this.waits.delete(step);
      return step.resolve(value);
    }
    if (!this.signals.get(name)?.push(value)) this.signals.set(name, [value]);
  }

  /** @type {(kind: string, index: number, name: string, value: any, again?: number) => void} */
  #attemptEnded(kind, index, name, value, again) {
    const run = this.runs.get(index);
    if (run?.name !== name) {
      const asked = run ? `"${run.name}"` : "no such step";
      const message = `step ${index + 1} was "${name}" at first, and the replay asks for ${asked}`;
      throw toError({ name: "Error", message, code: "replay_mismatch" });
    }
    if (again !== undefined) return void Object.assign(run, { due: again, failures: run.failures + 1, begun: false });
    this.runs.delete(index);
    if (kind === "done") run.resolve(value);
    else run.reject(toError(value));
  }
}
