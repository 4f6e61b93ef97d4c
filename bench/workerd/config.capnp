# bench/support/workerd.exs gives the socket's address and the disk's folder on the command line.

using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "counter", worker = .counter),
    (name = "disk", disk = (writable = true)),
    # A worker's `fetch` goes to the service of this name, which here reaches no address.
    (name = "internet", network = (allow = [])),
  ],
  sockets = [(name = "http", http = (), service = "counter")],
);

const counter :Workerd.Worker = (
  compatibilityDate = "2026-12-01",
  modules = [(name = "counter.js", esModule = embed "counter.js")],
  bindings = [(name = "COUNTERS", durableObjectNamespace = "Counter")],
  durableObjectNamespaces = [
    # The objects stay in memory between rounds, as Caxton's agents do.
    (className = "Counter", uniqueKey = "counters", enableSql = true, preventEviction = true),
  ],
  durableObjectStorage = (localDisk = "disk"),
);
