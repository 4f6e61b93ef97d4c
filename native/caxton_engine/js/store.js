// `ctx.store`. Each call happens at once, in order, and is not rolled back.

import { request } from "./loop.js";

/** @type {(operation: string, ...names: string[]) => (...values: unknown[]) => Promise<any>} */
const call =
  (operation, ...names) =>
  (...values) =>
    request(["store", operation], ...names.flatMap((name, index) => [name, values[index] ?? DEFAULTS[name]]));

/** @type {Record<string, unknown>} */
const DEFAULTS = { options: {}, prefix: "" };

export const store = {
  store: call("store", "key", "value", "options"),
  retrieve: call("retrieve", "key"),
  delete: call("delete", "key"),
  exists: call("exists", "key"),
  list: call("list", "prefix"),
  listPage: call("listPage", "prefix", "options"),
  batchStore: call("batchStore", "items", "options"),
  batchRetrieve: call("batchRetrieve", "keys"),
  retrieveVersioned: call("retrieveVersioned", "key"),
  storeIf: call("storeIf", "key", "value", "version", "options"),
};
