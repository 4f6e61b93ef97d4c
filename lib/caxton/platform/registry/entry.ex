defmodule Caxton.Platform.Registry.Entry do
  @moduledoc false
  # What a sender needs to know about an agent. A record, since it is copied out of a table for every message.

  require Record

  Record.defrecord(:entry,
    name: nil,
    pid: nil,
    mailbox: nil,
    inbox: nil,
    max_mailbox: 10_000,
    max_bytes: nil,
    max_input: nil,
    tenant: :host,
    policy: nil,
    ontologies: [],
    node: nil,
    born: nil,
    moves: 0,
    door: false
  )

  @typedoc """
  Only a guest has a `mailbox`, and only a durable one an `inbox`. An Elixir process with no tenant has `:host`, and a
  guest with none `nil`. `node` is nil on the agent's own. `born` is when it started, and outlives its `moves`.

  `door` is true for an exported agent. An entry named `@platform` stands for every name that ends so: with `:home` our
  own agents, and with `:peer` another FIPA platform's.
  """
  @type t ::
          record(:entry,
            name: String.t(),
            pid: pid() | nil,
            mailbox: Caxton.Platform.Delivery.Mailbox.t() | :remote | nil,
            inbox: pid() | nil,
            max_mailbox: pos_integer(),
            max_bytes: pos_integer() | nil,
            max_input: pos_integer() | nil,
            tenant: String.t() | :host | nil,
            policy: map() | nil,
            ontologies: [String.t()],
            node: node() | nil,
            born: integer() | nil,
            moves: non_neg_integer(),
            door: boolean() | :home | {:peer, directory :: module()}
          )

  @doc "The platform itself, as the sender `ams` or `df`."
  @spec system(String.t()) :: t()
  def system(name), do: entry(name: name)

  @spec born(t()) :: t()
  def born(entry), do: entry(entry, born: System.os_time(:microsecond))

  @doc "Of two with one name, the lower stays: the later of two durable agents, which owns the journal, or else the earlier."
  @spec rank(t()) :: integer()
  def rank(entry(inbox: nil, born: born)), do: born
  def rank(entry(born: born)), do: -born

  @doc "Whether a group's row of this pid is the agent's. Those of one that has moved follow it a moment later."
  @spec owns?(t(), pid()) :: boolean()
  def owns?(entry(pid: own, moves: moves, node: node, born: born, door: door), pid),
    do: pid == own or moves > 0 or is_tuple(door) or (node == node(pid) and born == nil)

  @spec sees?(t(), t()) :: boolean()
  def sees?(entry(tenant: one), entry(tenant: other)), do: same_side?(one, other)

  @spec same_side?(term(), term()) :: boolean()
  def same_side?(one, other), do: one == other or one == :host or other == :host
end
