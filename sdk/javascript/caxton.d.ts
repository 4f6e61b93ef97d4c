/** The guest API of caxton_ex. Map the module name "caxton" to this file with `paths` in tsconfig.json. */

export type Performative =
  | "accept-proposal"
  | "agree"
  | "cancel"
  | "cfp"
  | "confirm"
  | "disconfirm"
  | "failure"
  | "inform"
  | "inform-done"
  | "inform-if"
  | "inform-ref"
  | "not-understood"
  | "propagate"
  | "propose"
  | "proxy"
  | "query"
  | "query-if"
  | "query-ref"
  | "refuse"
  | "reject-proposal"
  | "request"
  | "request-when"
  | "request-whenever"
  | "subscribe";

export interface Message<Content = any> {
  id: string;
  performative: Performative;
  sender: string;
  receiver: string;
  /** JSON data, in which an integer beyond 2^53 is a bigint; or a Uint8Array. */
  content: Content;
  conversation_id: string | null;
  reply_with: string | null;
  in_reply_to: string | null;
  reply_to: string | string[] | null;
  /** ISO 8601, as is `timestamp`. */
  reply_by: string | null;
  protocol: string | null;
  ontology: string | null;
  language: string | null;
  encoding: string | null;
  timestamp: string;
  params: Record<string, any>;
}

/** The performative is "request" unless given. */
export type Fields = Partial<Omit<Message, "reply_by">> & { reply_by?: Date | string | number | null };

type OneAddress = string | { capability: string } | { topic: string };
export type Address = OneAddress | OneAddress[];

export interface Capability {
  name: string;
  input?: object | boolean | null;
  output?: object | boolean | null;
  cost?: number | null;
  properties?: Record<string, any>;
}

/** What an awaited call rejects with. `reply` is there when the other side of a protocol said no. */
export interface HostError extends Error {
  code: string;
  reply?: Message;
}

/** Fails a turn with no further attempt: `throw Object.assign(new Error("declined"), { retry: false })`. */
export interface FinalError extends Error {
  retry: false;
}

/** The second argument of a default export. */
export interface CallContext {
  readonly env: Record<string, string>;
  readonly tools: { call(name: string, args?: unknown): Promise<any> };
}

export interface Context<State = any> extends CallContext {
  readonly name: string;
  /** Which try of this message or timer the turn is, from 1. Throw a `FinalError` to stop the retries. */
  readonly attempt: number;
  /** JSON data, and all that outlives a turn. */
  state: State;

  /** These take effect when the turn commits. */
  send(to: Address, fields?: Fields): void;
  reply(performative: Performative, content?: unknown): void;
  publish(topic: string, content?: unknown): void;
  subscribe(topic: string): void;
  unsubscribe(topic: string): void;
  advertise(capability: string | Capability): void;
  withdraw(capability: string): void;
  /** With no capability, all of them. */
  watch(capability?: string): void;
  unwatch(capability?: string): void;
  setTimer(
    name: string,
    when:
      | { after: number; every?: number }
      | { every: number }
      | { at: Date | string | number; every?: number }
      | { cron: string; timeZone?: string },
  ): void;
  /** Starts a function of the export `tasks`, and returns the task's id. */
  spawn(name: string, input?: unknown): string;
  signal(id: string, name: string, value?: unknown): void;
  cancelTask(id: string): void;
  cancelTimer(name: string): void;
  stop(): void;
  /** These two need a grant. A copy's name is this agent's, a slash and `suffix`. */
  move(node: string): void;
  clone(suffix: string, node?: string): void;
  /** Blocks moving and cloning for up to a minute. 0 lifts the block. */
  pin(milliseconds: number): void;
  readonly metrics: {
    counter(name: string, increase?: number): void;
    gauge(name: string, value: number): void;
    histogram(name: string, value: number): void;
  };

  /** These happen at once, and are not rolled back. */
  ask(to: Address, fields?: Fields, options?: { timeout?: number }): Promise<Message>;
  /** The providers' names, the least loaded first. */
  find(capability: string): Promise<string[]>;
  search(query?: Query): Promise<(Required<Capability> & { agent: string })[]>;
  /** Where the agent could be, its own node first. It needs a grant to move or to clone. */
  nodes(): Promise<string[]>;
  readonly protocols: Protocols;
  readonly store: Store;
}

/** The agent's own keys in its platform's store. A TTL is in milliseconds. */
export interface Store {
  store(key: string, value: unknown, options?: { ttl?: number }): Promise<void>;
  /** null if the key is absent. */
  retrieve(key: string): Promise<any>;
  delete(key: string): Promise<void>;
  exists(key: string): Promise<boolean>;
  /** Sorted, and at most 10,000. */
  list(prefix?: string): Promise<string[]>;
  listPage(
    prefix?: string,
    options?: { cursor?: string | null; limit?: number },
  ): Promise<{ keys: string[]; cursor: string | null }>;
  batchStore(items: [key: string, value: unknown][], options?: { ttl?: number }): Promise<void>;
  batchRetrieve(keys: string[]): Promise<any[]>;
  retrieveVersioned(key: string): Promise<{ value: any; version: string | null }>;
  /** Gives the new version, or rejects with the code "conflict". A null version means that the key must be absent. */
  storeIf(key: string, value: unknown, version: string | null, options?: { ttl?: number }): Promise<string>;
}

export interface Query {
  name?: string;
  agent?: string;
  max_cost?: number;
  /** A FIPA peer, whose DF is searched instead. */
  at?: string;
  properties?: Record<string, any>;
}

export interface ProtocolOptions {
  timeout?: number;
  conversation_id?: string | null;
  ontology?: string;
  language?: string;
  params?: Record<string, any>;
}

export type Choice = Message | Message[] | null | undefined | { again: Message[]; content?: unknown };

export interface ContractNetOptions extends ProtocolOptions {
  choose(bids: Message[], round: number): Choice | Promise<Choice>;
  result_timeout?: number;
  iterated?: boolean;
}

export interface Award {
  conversation_id: string;
  rounds: number;
  bids: Message[];
  accepted: Message[];
  results: Message[];
  declined: Record<string, string>;
}

export interface Protocols {
  request(to: Address, content?: unknown, options?: ProtocolOptions): Promise<Message>;
  query(to: Address, content?: unknown, options?: ProtocolOptions): Promise<Message>;
  requestWhen(to: Address, content?: unknown, options?: ProtocolOptions): Promise<Message>;
  propose(to: Address, content?: unknown, options?: ProtocolOptions): Promise<Message>;
  /** Gives the subscription, for `cancel`. */
  subscribe(to: Address, content?: unknown, options?: ProtocolOptions & { ttl?: number }): Promise<Message>;
  cancel(conversation: Pick<Message, "receiver" | "conversation_id">, options?: ProtocolOptions): Promise<Message>;
  contractNet(bidders: Address, content: unknown, options: ContractNetOptions): Promise<Award>;
}

/** The types of a module's exports. */
export type Main<Input = any> = (input: Input, ctx: CallContext) => unknown;
export type Init<State = any> = (ctx: Context<State>) => unknown;
export type Shutdown<State = any> = Init<State>;
export type OnMessage<State = any, Content = any> = (msg: Message<Content>, ctx: Context<State>) => unknown;
export type HandleMessage = (bytes: Uint8Array, ctx: Context) => Uint8Array | null | Promise<Uint8Array | null>;
export type OnTimer<State = any> = (name: string, ctx: Context<State>) => unknown;
export type Migrate<State = any> = (state: any, ctx: Context) => State | void | Promise<State | void>;

/** For a script, which has no arguments. */
export const ctx: CallContext;

type Wanted<Value> = Value | Value[] | ((value: Value) => unknown);
export type Template =
  | ((msg: Message) => unknown)
  | ({ [Field in Exclude<keyof Message, "content" | "params">]?: Wanted<Message[Field]> } & {
      content?: unknown;
      params?: Record<string, any>;
      topic?: Wanted<string>;
      like?: Partial<Message>;
      all?: Template[];
      any?: Template[];
      not?: Template;
    });

export function matches(template: Template, msg: Message): boolean;

export interface Handlers<State = any> {
  request?: OnMessage<State>;
  query?: OnMessage<State>;
  propose?: OnMessage<State>;
  cfp?: OnMessage<State>;
  accept?: OnMessage<State>;
  reject?: OnMessage<State>;
  subscribe?: OnMessage<State>;
  /** `check` may refuse it. `run` runs at the end of the first turn in which `when` holds. */
  requestWhen?: { check?: OnMessage<State>; when: OnMessage<State>; run: OnMessage<State> };
  /** Every message that no other handler takes. */
  other?: OnMessage<State>;
  /** The most milliseconds that a subscription or a request-when lasts. */
  ttl?: number;
}

export function responder<State = any>(
  handlers: Handlers<State>,
): OnMessage<State> & { notify(content: unknown, wants?: (subscription: Message) => unknown): void };

/** Return this from a responder's handler. */
export function refuse(reason?: unknown): object;

/** A running behaviour. */
export interface Self {
  /** Its own part of the state. */
  readonly data: Record<string, any>;
  readonly status: "new" | "active" | "blocked" | "done";
  readonly result: unknown;
  done(result?: unknown): void;
  /** Until `restart`, or for this many milliseconds. */
  block(milliseconds?: number): void;
  restart(): void;
  reset(): void;
}

export interface Behaviour {
  readonly kind: string;
}
export type Behaviours = Record<string, Behaviour> | Behaviour[];
export interface Hooks {
  onStart?(ctx: Context, self: Self): unknown;
  onEnd?(ctx: Context, self: Self, result: unknown): unknown;
}
export type Action = (ctx: Context, self: Self) => unknown;
type Handler<Input> = (input: Input, ctx: Context, self: Self) => unknown;

export function oneShot(action: Action, hooks?: Hooks): Behaviour;
export function waker(milliseconds: number, action: Action, hooks?: Hooks): Behaviour;
export function ticker(milliseconds: number, action: Action, hooks?: Hooks): Behaviour;
export function cyclic(template: { event: string }, handler: Handler<any>, hooks?: Hooks): Behaviour;
export function cyclic(template: Template, handler: Handler<Message>, hooks?: Hooks): Behaviour;
export function receive(
  template: { event: string },
  handler: Handler<any>,
  options?: Hooks & { timeout?: number; early?: boolean },
): Behaviour;
export function receive(
  template: Template,
  handler: Handler<Message>,
  options?: Hooks & { timeout?: number; early?: boolean },
): Behaviour;
export function sequential(behaviours: Behaviours, hooks?: Hooks): Behaviour;
export function parallel(behaviours: Behaviours, options?: Hooks & { until?: "all" | "any" | number }): Behaviour;
export function fsm(
  machine: {
    initial: string;
    states: Record<string, Behaviour>;
    transitions?: Record<string, string | Record<string, string>>;
  },
  hooks?: Hooks,
): Behaviour;
/** By its path in the export `behaviours`, such as "order/waiting". */
export function behaviour(path: string): Self;
export function emit(event: string, data?: unknown): void;

declare global {
  /** A script's standard streams. */
  const Javy: {
    IO: { readSync(fd: 0, buffer: Uint8Array): number; writeSync(fd: 1 | 2, bytes: Uint8Array): number };
  };
}

/** The second argument of a function of the export `tasks`. */
export interface Step {
  run<T>(
    name: string,
    body: (details: { attempt: number }) => T | Promise<T>,
    options?: { retry?: { attempts?: number; backoff?: [first: number, longest: number] }; timeout?: number },
  ): Promise<T>;
  sleep(milliseconds: number): Promise<void>;
  waitFor<T = unknown>(name: string, options?: { timeout?: number }): Promise<T>;
}

/** The first argument of `onTask`. */
export interface TaskOutcome {
  id: string;
  name: string;
  result?: unknown;
  error?: { name: string; message: string; code?: string };
}
