// The counter of bench/durable.exs as a Durable Object. `POST /NAME` with an order counts it in the object of that
// name, and answers with the count and a newline. `POST /` answers without an object, to show what HTTP costs alone.

/**
 * The parts of workerd's API that are used here.
 *
 * @typedef {{ n?: number }} State
 * @typedef {{ get(key: string): State | undefined, put(key: string, value: State): void }} KeyValues
 * @typedef {{ fetch(request: Request): Promise<Response> }} Stub
 * @typedef {{ COUNTERS: { getByName(name: string): Stub } }} Bindings
 */

export class Counter {
  /** @param {{ storage: { kv: KeyValues } }} ctx */
  constructor(ctx) {
    this.storage = ctx.storage.kv;
    this.state = this.storage.get("state") ?? {};
  }

  /** @param {Request} request */
  async fetch(request) {
    await request.json();
    this.state.n = (this.state.n ?? 0) + 1;
    // The object's output gate holds the response back until this write has been synced.
    this.storage.put("state", this.state);
    return new Response(`${this.state.n}\n`);
  }
}

export default {
  /**
   * @param {Request} request
   * @param {Bindings} env
   */
  async fetch(request, env) {
    const name = request.url.slice(request.url.lastIndexOf("/") + 1);
    if (name !== "") return env.COUNTERS.getByName(name).fetch(request);
    await request.json();
    return new Response("0\n");
  },
};
