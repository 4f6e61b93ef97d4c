// The event loop: timers, requests to the host, and rejections that nobody handled.

import host from "./host.js";

/** @typedef {{ id: number, due: number, period?: number, callback: Function, args: unknown[], scope: any }} Timer */
/** @typedef {{ resolve(value: any): void, reject(reason: unknown): void, error: Error, scope: any }} Request */

/** @typedef {{ scope: any, enter(scope: any): void, drive(): boolean }} Task */

/**
 * The task that this call runs. Each timer and request remembers the task's scope, which is entered again for it.
 * @type {Task | undefined}
 */
let task;

/** @param {Task} run */
export function supervise(run) {
  task = run;
}

/** @type {(scope: unknown) => boolean} Whether a scope has a timer or a request open. */
export const openIn = (scope) => [...requests.values(), ...timers.values()].some((open) => open.scope === scope);

/** @type {Timer[]} A binary heap, the next one first. Cleared timers stay until they surface. */
let queue = [];
/** @type {Map<number, Timer>} */
const timers = new Map();
/** @type {Map<number, Request>} */
const requests = new Map();
/** @type {Map<Promise<unknown>, unknown>} */
const rejections = new Map();
let lastId = 0;

/** @type {(a: Timer, b: Timer) => boolean} */
const before = (a, b) => a.due < b.due || (a.due === b.due && a.id < b.id);

/** @param {Timer} timer */
function enqueue(timer) {
  let index = queue.length;
  for (let parent; index > 0 && before(timer, queue[(parent = (index - 1) >> 1)]); index = parent) {
    queue[index] = queue[parent];
  }
  queue[index] = timer;
}

function dequeue() {
  const last = /** @type {Timer} */ (queue.pop());
  if (queue.length === 0) return;
  let index = 0;
  for (let child = 1; child < queue.length; index = child, child = 2 * index + 1) {
    if (child + 1 < queue.length && before(queue[child + 1], queue[child])) child++;
    if (!before(queue[child], last)) break;
    queue[index] = queue[child];
  }
  queue[index] = last;
}

/**
 * Timers set between two waits count from one moment, so that they fire in the
 * order of their delays however long the code between them took.
 * @type {number | undefined}
 */
let moment;

/** @type {(callback: unknown, delay: unknown, args: unknown[], repeats: boolean) => number} */
function addTimer(callback, delay, args, repeats) {
  if (typeof callback !== "function") throw new TypeError("a timer's callback must be a function");
  const wait = Math.max(Number(delay) || 0, repeats ? 1 : 0);
  const now = host.now();
  if (moment === undefined || now - moment >= 1) moment = now;
  const period = repeats ? wait : undefined;
  const timer = { id: ++lastId, due: moment + wait, period, callback, args, scope: task?.scope };
  timers.set(timer.id, timer);
  enqueue(timer);
  return timer.id;
}

/** @type {(callback: Function, delay?: number, ...args: unknown[]) => number} */
export const setTimeout = (callback, delay, ...args) => addTimer(callback, delay, args, false);

/** @type {(callback: Function, delay?: number, ...args: unknown[]) => number} */
export const setInterval = (callback, delay, ...args) => addTimer(callback, delay, args, true);

/** @param {unknown} id */
export function clearTimeout(id) {
  timers.delete(Number(id));
}

export const performance = {
  now: () => host.now(),
  get timeOrigin() {
    return Date.now() - host.now();
  },
};

/**
 * Asks the host for something. See `host.effect` for `parts`.
 * @param {unknown[]} head
 * @param {...unknown} parts
 * @returns {Promise<any>}
 */
export function request(head, ...parts) {
  // Made now, while the caller is still on the stack.
  const error = new Error();
  return new Promise((resolve, reject) => {
    const id = ++lastId;
    host.request([id, ...head], ...parts);
    requests.set(id, { resolve, reject, error, scope: task?.scope });
  });
}

function takeAnswer() {
  const answer = requests.size > 0 && host.readAnswer();
  if (!answer) return false;
  const [id, ok, value] = answer;
  const waiting = requests.get(id);
  requests.delete(id);
  task?.enter(waiting?.scope);
  if (ok) waiting?.resolve(value);
  else waiting?.reject(Object.assign(waiting.error, { code: value[0], message: value[1] }));
  return true;
}

/** @param {number} milliseconds */
function wait(milliseconds) {
  moment = undefined;
  host.wait(milliseconds);
}

/**
 * Takes one step: an answer, a timer, or a wait for either.
 * @returns {boolean} false when there is nothing left to wait for
 */
export function tick() {
  if (task?.drive() || takeAnswer()) return true;
  while (queue.length > 0 && !timers.has(queue[0].id)) dequeue();
  const timer = queue[0];
  if (!timer) {
    if (requests.size > 0) wait(-1);
    return requests.size > 0;
  }
  const early = timer.due - host.now();
  // Even a timer that is due lets the host in, or a chain of them would starve the requests.
  if (early > 0 || requests.size > 0) wait(Math.max(early, 0));
  if (early > 0) return true;

  dequeue();
  if (timer.period === undefined) timers.delete(timer.id);
  else enqueue(Object.assign(timer, { due: host.now() + timer.period }));
  task?.enter(timer.scope);
  timer.callback.apply(undefined, timer.args);
  return true;
}

/** @type {(promise: Promise<unknown>, reason: unknown, handled: boolean) => void} */
export function trackRejection(promise, reason, handled) {
  if (handled) rejections.delete(promise);
  else rejections.set(promise, reason);
}

/** A rejection may be handled at any time during the call, so only its end can tell. */
export function throwUnhandled() {
  for (const reason of rejections.values()) throw reason;
}

/** What a top level left waiting goes on from the start of each call. */
export function carryTimers() {
  const now = host.now();
  for (const timer of queue) timer.due -= now;
  moment = undefined;
  requests.clear();
}

export function emptyLoop() {
  queue = [];
  moment = undefined;
  for (const map of [timers, requests, rejections]) map.clear();
}
