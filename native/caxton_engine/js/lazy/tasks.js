// One run of a task. It replays the task's records, and then runs new steps until only waiting is left.
//
// A step's outcome reaches the function only as a record that the host has stored and sent back. The event loop calls
// `drive` whenever no promise job is left, and each call does one thing. So the function sees the same order in every
// replay.

import { context, details } from "../context.js";
import host from "../host.js";
import { clearTimeout, openIn, request, setTimeout, supervise } from "../loop.js";
import { store } from "../store.js";
import { delayAfter, timedOut, toFailure } from "./task-options.js";
import { Replay } from "./task-replay.js";

/** How many steps run side by side. */
const AT_ONCE = 100;
/** While steps run, the milliseconds between two looks for a signal. */
const LOOK_EVERY = 100;
/**
 * A replay costs time in proportion to the records. So a long task stays for a millisecond per so many records before
 * it gives up its instance, and one that goes on at once is not replayed at every step.
 */
const RECORDS_PER_MILLISECOND = 25;
const SHORT_TASK = 200;

/** @typedef {{ index: number, calls: number }} Scope Whose code is running, and how many tools that has called. */
/** @typedef {import("./task-replay.js").Run} Run */

class TaskRun {
  /** @type {Scope} */
  main = { index: -1, calls: 0 };
  /** @type {Scope | undefined} It is undefined for this class's own code. */
  scope = undefined;
  /** How many of the records have been applied. The first is the start. */
  applied = 1;
  /** @type {any[][]} */
  unsent = [];
  sending = false;
  running = 0;
  /** @type {any[] | undefined} The record of the function's end. */
  ending = undefined;
  broken = false;
  over = false;
  /** @type {number | undefined} */
  alarm = undefined;
  lastProgress = host.now();

  /**
   * @param {any} given
   * @param {() => void} resolve
   * @param {(error: unknown) => void} reject
   */
  constructor(given, resolve, reject) {
    this.resolve = resolve;
    this.reject = reject;
    this.given = given;
    /** @type {any[][]} */
    this.records = given.records;
    this.replay = new Replay(this.records[0][1], given, () => this.scope !== this.main);
  }

  /** @param {Scope | undefined} scope */
  enter(scope) {
    this.scope = scope;
    host.replayTime(scope === this.main ? this.replay.clock : undefined);
  }

  now() {
    return Math.max(Date.now(), this.given.now);
  }

  /** @param {Record<string, Function>} tasks */
  async begin(tasks) {
    const [, , name, input, seed] = this.records[0];
    host.beginReplay(seed);
    this.enter(this.main);
    try {
      const result = await tasks[name](input, this.replay.step, this.context(name));
      this.ending ??= ["end", 0, true, result];
    } catch (error) {
      this.ending ??= ["end", 0, false, toFailure(error)];
    }
  }

  /** @param {string} name */
  context(name) {
    /** @type {(tool: string, args?: unknown) => Promise<unknown>} */
    const call = (tool, args) => {
      const scope = this.scope ?? this.main;
      return request(["tool"], "name", tool, "args", args, "step", [scope.index, scope.calls++]);
    };
    return { name: details().name, env: context.env, task: { id: this.given.id, name }, tools: { call }, store };
  }

  /** @returns {boolean} false if there is nothing to do until a request is answered or a timer rings */
  drive() {
    this.enter(undefined);
    if (this.over) return false;
    if (this.applied < this.records.length && !this.broken) return this.applyNext();
    if (this.sending) return false;
    const record = this.ending ?? this.unsent.shift();
    if (record) return this.send(record);

    const now = this.now();
    const due = this.replay.firstWait()?.due ?? Infinity;
    if (due <= now) return this.send(["tick", 0]);
    return this.beginStep(now) || this.wait(now, due);
  }

  applyNext() {
    const record = this.records[this.applied];
    const expected = (record[0] === "done" || record[0] === "failed") && record[2] < this.replay.count;
    // The function may be awaiting something that is no step, and must get as far as it did at first.
    if (!expected && openIn(this.main)) return false;
    try {
      if (this.replay.apply(record)) this.applied++;
    } catch (error) {
      this.broken = true;
      this.ending = ["end", 0, false, toFailure(error)];
    }
    this.lastProgress = host.now();
    this.enter(this.main);
    return true;
  }

  /**
   * Stores a record, if there is one, and takes the records that are new.
   * @param {any[] | null} record
   */
  send(record) {
    clearTimeout(this.alarm);
    this.alarm = undefined;
    this.sending = true;
    if (record) record[1] = this.now();
    request(["task", this.records.length], "result", record).then(
      (records) => {
        this.sending = false;
        for (const added of records) this.records.push(added);
        // The host drops a wait if a signal has come meanwhile.
        if (["end", "wait"].includes(records.at(-1)?.[0])) this.finish();
      },
      (error) => {
        this.sending = false;
        if (error.code === "task_refused" || !record) return this.reject(error);
        // The value cannot be stored, and another attempt would do no better.
        if (record[0] === "end") this.ending = ["end", 0, false, toFailure(error)];
        else this.unsent.unshift(["failed", 0, record[2], record[3], toFailure(error)]);
      },
    );
    return true;
  }

  finish() {
    this.over = true;
    this.resolve();
  }

  /** @param {Run} run */
  hasTimeFor(run) {
    return host.now() + run.options.timeout <= this.given.longest + this.given.timeout;
  }

  /** @param {number} now */
  beginStep(now) {
    if (this.running >= AT_ONCE) return false;
    for (const run of this.replay.runs.values()) {
      if (run.begun || run.due > now || !this.hasTimeFor(run)) continue;
      this.attempt(run);
      return true;
    }
    return false;
  }

  /** @param {Run} run */
  async attempt(run) {
    const { index, name, options } = run;
    const attempt = run.failures + 1;
    run.begun = true;
    this.running++;
    let timer;
    const late = new Promise((_resolve, reject) => {
      timer = setTimeout(() => reject(timedOut(`the step "${name}" took over ${options.timeout} ms`)), options.timeout);
    });
    this.enter({ index, calls: 0 });
    try {
      const value = await Promise.race([(async () => run.body({ attempt }))(), late]);
      this.unsent.push(value === undefined ? ["done", 0, index, name] : ["done", 0, index, name, value]);
    } catch (error) {
      const record = ["failed", 0, index, name, toFailure(error)];
      if (attempt < options.attempts && Object(error).retry !== false) {
        record.push(this.now() + delayAfter(options, attempt));
      }
      this.unsent.push(record);
    }
    clearTimeout(timer);
    this.running--;
  }

  /** @type {(now: number, waitDue: number) => boolean} */
  wait(now, waitDue) {
    if (this.alarm !== undefined) return false;
    const { runs, waits } = this.replay;
    let due = waitDue;
    let ready = false;
    for (const run of runs.values()) {
      if (!run.begun && run.due > now) due = Math.min(due, run.due);
      else if (!run.begun) ready = true;
    }
    if (this.running > 0 || openIn(this.main)) {
      return (waits.size > 0 || due < Infinity) && this.lookAfter(Math.min(due - now, LOOK_EVERY));
    }
    if (runs.size + waits.size === 0) {
      this.ending = ["end", 0, false, toFailure("the task awaits a promise that can never settle")];
      return true;
    }
    const stay = this.records.length < SHORT_TASK ? 0 : this.records.length / RECORDS_PER_MILLISECOND;
    if (this.given.stays && !ready && host.now() < this.lastProgress + stay) return this.lookAfter(1);
    // A step that this run has no time left for begins in the next.
    return this.send(["wait", 0, ready ? now : due < Infinity ? due : null]);
  }

  /** @param {number} milliseconds */
  lookAfter(milliseconds) {
    this.alarm = setTimeout(() => this.send(null), milliseconds);
    return true;
  }
}

/** @type {(tasks: Record<string, Function>, given: object) => Promise<void>} */
export const runTask = (tasks, given) =>
  new Promise((resolve, reject) => {
    const run = new TaskRun(given, resolve, reject);
    supervise(run);
    run.begin(tasks);
  });
