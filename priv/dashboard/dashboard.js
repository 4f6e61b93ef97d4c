// Whatever agents wrote reaches the page as text nodes, and never as markup.

/** @typedef {{ name: string, status: string, mailbox: number, turns?: number, failures?: number, fuel?: number }} Agent */
/** @typedef {{ sender: string, receiver: string, performative: string, content?: unknown, undelivered?: string, truncated?: boolean }} Message */

const API = `${location.pathname.replace(/\/(dashboard\/?)?$/, "")}/api/v1/`;
const PAGE = 200;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

let picked = "";
/** @type {Map<string, { turns: number, time: number, rate?: number }>} */
let counts = new Map();
/** @type {WeakMap<Element, string>} */
const shown = new WeakMap();

/** @type {(id: string) => HTMLInputElement} */
const $ = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => Element} */
function element(tag, attributes, ...children) {
  const svg = ["g", "line", "path", "text", "title"].includes(tag);
  const made = document.createElementNS(`http://www.w3.org/${svg ? "2000/svg" : "1999/xhtml"}`, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, `${value}`);
  made.append(...children);
  return made;
}

/**
 * Only when the data has changed, so that focus, selection and scrolling stay.
 * @type {(id: string, data: unknown, make: () => (Node | string)[]) => boolean}
 */
function show(id, data, make) {
  const text = JSON.stringify(data);
  if (shown.get($(id)) === text) return false;
  shown.set($(id), text);
  $(id).replaceChildren(...make());
  return true;
}

/** @type {(id: string, text: string) => void} */
const say = (id, text) => void show(id, text, () => [text]);

/** @type {(text: string, length: number) => string} */
const cut = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

/** @type {(name: string) => string} */
const party = (name) => (/^~.{8}api/.test(name) ? "API" : name.startsWith("~") ? `caller ${name.slice(-4)}` : name);

/** @type {(path: string, body?: string, method?: string) => Promise<any>} */
async function api(path, body, method = body ? "POST" : "GET") {
  const key = sessionStorage.getItem("caxton-key");
  const headers = { "content-type": "application/json", ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(API + path, { method, headers, body });
  const answer = await response.json();
  if (answer.error && !response.ok) throw Object.assign(new Error(answer.error.message), { status: response.status });
  return answer;
}

/** @type {(agent: Agent) => number | undefined} */
function rate({ name, turns = 0 }) {
  const [before, time] = [counts.get(name), performance.now()];
  if (before && time - before.time < 500) return before.rate;
  const rate = before && (Math.max(turns - before.turns, 0) * 1000) / (time - before.time);
  counts.set(name, { turns, time, rate });
  return rate;
}

async function showAgents() {
  const after = $("from").value.slice(0, -1);
  /** @type {{ agents: Agent[], next: string | null }} */
  const { agents, next } = await api(`agents?limit=${PAGE}&after=${encodeURIComponent(after)}`);
  const rows = agents.filter(({ name }) => name >= $("from").value).map((agent) => ({ ...agent, rate: rate(agent) }));
  counts = new Map([...counts].filter(([name]) => rows.some((row) => row.name === name)));
  const focused = /** @type {HTMLElement | null} */ (document.activeElement)?.dataset?.agent;

  show("agents", [rows, picked], () =>
    rows.map(({ name, status, mailbox, rate, turns, failures, fuel }) =>
      element(
        "tr",
        { class: name === picked ? "picked" : "" },
        element("td", {}, element("button", { "data-agent": name, title: name }, name)),
        element("td", {}, status),
        ...[mailbox, rate, turns, failures, fuel].map((value, column) =>
          element(
            "td",
            { class: column === 3 && value ? "number bad" : "number" },
            value === undefined ? "–" : compact.format(value),
          ),
        ),
      ),
    ),
  );
  for (const button of $("agents").querySelectorAll("button"))
    if (button.dataset.agent === focused) button.focus({ preventScroll: true });
  say("agents-note", next ? `These are the first ${PAGE}.` : rows.length === 0 ? "There are no agents." : "");
}

async function showTenants() {
  /** @type {{ tenants: { name: string, usage: Record<string, number> }[], next: string | null }} */
  const { tenants, next } = await api(`tenants?limit=${PAGE}`);
  const mib = 1024 * 1024;
  $("tenants-card").hidden = tenants.length === 0;
  show("tenants", tenants, () =>
    tenants.map(({ name, usage }) => {
      const { calls, failures, refusals, fuel, cpu_time: time, waiting, agents, memory, store_bytes: stored } = usage;
      const values = [calls, failures, refusals, fuel, time / 1e6, waiting, agents, memory / mib, stored / mib];
      const cells = values.map((value) => element("td", { class: "number" }, compact.format(value)));
      return element("tr", {}, element("td", { title: name }, cut(name, 40)), ...cells);
    }),
  );
  say("tenants-note", next ? `These are the first ${PAGE}.` : "");
}

/** @typedef {{ id: string, name: string, status: string, due: string | null }} Task */

/** @type {(agentPath: string, task: Task) => Element} */
function taskRow(agentPath, { id, name, status, due }) {
  const path = `${agentPath}/tasks/${id}`;
  /** @type {(label: string, act: () => Promise<unknown> | undefined) => Element} */
  const button = (label, act) => {
    const made = element("button", { type: "button" }, label);
    made.addEventListener("click", () => act()?.then(showAgent, (error) => alert(error.message)));
    return made;
  };
  const signal = button("Signal", () => {
    const signalName = prompt("The signal's name. Its value is true.");
    return signalName ? api(`${path}/signals`, JSON.stringify({ name: signalName, value: true })) : undefined;
  });
  const cancel = button("Cancel", () => (confirm(`Cancel ${name}?`) ? api(path, undefined, "DELETE") : undefined));
  const text = `Task ${cut(name, 40)} is ${status}${due ? ` until ${due.slice(0, 19)}Z` : ""}. `;
  return element("p", { class: "note", title: id }, text, signal, " ", cancel);
}

async function showAgent() {
  const name = picked;
  if (!name) return;
  const path = `agents/${encodeURIComponent(name)}`;
  const [info, logs] = await Promise.allSettled([api(path), api(`${path}/logs`)]);
  if (name !== picked) return;
  say("agent", name);
  const { outbox = 0, dead_letters: dead = 0, tasks = [] } = info.status === "fulfilled" ? info.value : {};
  say("agent-note", outbox || dead ? `Outbox: ${outbox}. Dead letters: ${dead}.` : "");
  show("tasks", [name, tasks], () => tasks.map((/** @type {Task} */ task) => taskRow(path, task)));
  say("state", info.status === "fulfilled" ? JSON.stringify(info.value.state, null, 2) : info.reason.message);
  if (logs.status === "rejected") return say("logs", logs.reason.message);

  /** @type {{ time: string, level: string, text: string }[]} */
  const lines = logs.value.logs;
  const box = $("logs");
  const atEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 4;
  show("logs", lines, () =>
    lines.map(({ time, level, text }) =>
      element("div", { class: level === "error" ? "bad" : "" }, `${time.slice(11, 19)} ${text}`),
    ),
  );
  if (atEnd) box.scrollTop = box.scrollHeight;
}

/** @type {(messages: Message[]) => Element[]} */
function diagram(messages) {
  const parties = [...new Set(messages.flatMap(({ sender, receiver }) => [sender, receiver]))];
  const gap = Math.max(
    120,
    Math.floor(($("diagram").parentElement?.clientWidth ?? 0) / Math.max(parties.length, 1)) - 6,
  );
  const x = (/** @type {string} */ name) => gap * (parties.indexOf(name) + 0.5);
  const height = messages.length && 40 + messages.length * 44;
  $("diagram").setAttribute("width", `${gap * parties.length}`);
  $("diagram").setAttribute("height", `${height}`);

  const lives = parties.flatMap((name) => [
    element(
      "text",
      { x: x(name), y: 14, class: "party" },
      cut(party(name), Math.floor(gap / 8)),
      element("title", {}, name),
    ),
    element("line", { x1: x(name), x2: x(name), y1: 22, y2: height, class: "life" }),
  ]);
  const arrows = messages.map(({ sender, receiver, performative, content, undelivered, truncated }, index) => {
    const [from, to, y] = [x(sender), x(receiver), 52 + index * 44];
    const back = to > from ? -7 : 7;
    const text = truncated ? "(too long to keep)" : (JSON.stringify(content) ?? "");
    return element(
      "g",
      { class: undelivered || ["failure", "refuse", "not-understood"].includes(performative) ? "bad" : "" },
      element("title", {}, text),
      element("path", { d: `M${from} ${y}${from === to ? "m0 -5h24v5" : ""}H${to}m${back} -4L${to} ${y}l${back} 4` }),
      element(
        "text",
        { x: (from + to) / 2, y: y - 7 },
        undelivered ? `${performative} (${undelivered})` : performative,
      ),
      element(
        "text",
        { x: (from + to) / 2, y: y + 14, class: "content" },
        cut(text, Math.floor(Math.max(Math.abs(to - from), gap) / 7)),
      ),
    );
  });
  return [...lives, ...arrows];
}

async function showConversation() {
  try {
    /** @type {{ conversations: { id: string, agents: string[] }[] }} */
    const { conversations } = await api("conversations?limit=50");
    const chosen = $("conversations").value;
    const options = conversations.map(({ id, agents }) => [
      id,
      `${cut(id, 14)}: ${cut(agents.map(party).join(", "), 40)}`,
    ]);
    if (chosen && !options.some(([id]) => id === chosen)) options.push([chosen, cut(chosen, 14)]);
    // Not while its list may be open.
    if (document.activeElement !== $("conversations")) {
      show("conversations", options, () =>
        [["", "The latest"], ...options].map(([value, label]) => element("option", { value }, label)),
      );
      $("conversations").value = chosen;
    }
    const id = chosen || conversations[0]?.id;
    const messages = id ? (await api(`conversations/${encodeURIComponent(id)}`)).messages.slice(-PAGE) : [];
    show("diagram", [messages, innerWidth], () => diagram(messages));
    say("diagram-note", id ? "" : "There are no conversations yet.");
  } catch (error) {
    say("diagram-note", /** @type {Error} */ (error).message);
  }
}

async function refresh() {
  try {
    const { status, store, stranded } = await api("health");
    const troubles = [store === "down" && "store down", stranded > 0 && `${stranded} stranded`].filter(Boolean);
    const shownStatus = status === "healthy" && troubles.length > 0 ? [] : [status];
    say("health", [...shownStatus, ...troubles].join(", "));
    $("health").classList.toggle("bad", status !== "healthy" || troubles.length > 0);
    await showAgents();
    [$("login").hidden, $("main").hidden] = [true, false];
    say("notice", "");
    await Promise.all([showAgent(), showConversation(), showTenants()]);
  } catch (error) {
    const { status, message } = /** @type {Error & { status?: number }} */ (error);
    const locked = status === 401 || status === 403;
    if (locked) [$("login").hidden, $("main").hidden] = [false, true];
    say(
      "notice",
      status === 401 && !sessionStorage.getItem("caxton-key") ? "" : status ? message : "The server does not answer.",
    );
    if (locked) sessionStorage.removeItem("caxton-key");
  }
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("caxton-key", $("key").value.trim());
  $("key").value = "";
  refresh();
});

$("agents").addEventListener("click", ({ target }) => {
  const name = /** @type {Element} */ (target).closest("tr")?.querySelector("button")?.dataset.agent;
  if (!name) return;
  picked = $("to").value = name;
  refresh();
});

$("send").addEventListener("submit", async (event) => {
  event.preventDefault();
  const ask = /** @type {SubmitEvent} */ (event).submitter?.getAttribute("value") !== "send";
  const content = $("content").value.trim() || "null";
  try {
    JSON.parse(content);
    // As it was typed, which keeps a large integer whole.
    const body = `{"to":${JSON.stringify($("to").value)},"performative":${JSON.stringify($("performative").value)},"content":${content}}`;
    const reply = await api(ask ? "messages/ask" : "messages", body);
    say("reply", ask ? `${reply.performative}: ${JSON.stringify(reply.content)}` : "Sent.");
  } catch (error) {
    say(
      "reply",
      error instanceof SyntaxError ? `The content is not JSON: ${error.message}` : /** @type {Error} */ (error).message,
    );
  }
  refresh();
});

$("from").addEventListener("input", refresh);
$("conversations").addEventListener("change", showConversation);

await refresh();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 1000));
  if (!document.hidden && $("login").hidden) await refresh();
}
