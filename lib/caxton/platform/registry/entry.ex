defmodule Caxton.Platform.Registry.Entry do
  @moduledoc false
  # What a sender needs to know about the holder of a name.
  #
  # It is a record, because it is copied out of a table for every message.

  require Record

  Record.defrecord(:entry,
    name: nil,
    kind: :sender,
    pid: nil,
    node: nil,
    tenant: :host,
    mailbox: nil,
    inbox: nil,
    max_mailbox: 10_000,
    max_bytes: nil,
    max_input: nil,
    policy: nil,
    ontologies: [],
    exported?: false,
    directory: nil,
    started_at: nil,
    moves: 0
  )

  @typedoc """
  | Kind | What it stands for |
  |---|---|
  | `:guest` | A sandboxed agent. It has a `mailbox`, and an `inbox` if it is durable |
  | `:process` | An Elixir process, with a name of its choice or an anonymous one |
  | `:gateway` | Every agent of another FIPA platform. It has a `mailbox` and a `directory` |
  | `:alias` | Our own platform's FIPA name, so that `a@ours` means the agent `a` |
  | `:node` | Every anonymous process of another node |
  | `:sender` | Someone who sends and is in no table, such as `ams` |
  """
  @type kind :: :guest | :process | :gateway | :alias | :node | :sender

  @typedoc "An Elixir process with no tenant has `:host`, and a guest with no tenant has `nil`."
  @type tenant :: String.t() | :host | nil

  @typedoc """
  `node` is nil on the holder's own node, and only there does it have its `mailbox`. `started_at`
  is in Unix microseconds, and stays the same when the agent moves.
  """
  @type t ::
          record(:entry,
            name: String.t(),
            kind: kind(),
            pid: pid() | nil,
            node: node() | nil,
            tenant: tenant(),
            mailbox: Caxton.Platform.Delivery.Mailbox.t() | nil,
            inbox: pid() | nil,
            max_mailbox: pos_integer(),
            max_bytes: pos_integer() | nil,
            max_input: pos_integer() | nil,
            policy: map() | nil,
            ontologies: [String.t()],
            exported?: boolean(),
            directory: module() | nil,
            started_at: integer() | nil,
            moves: non_neg_integer()
          )

  @doc "Whether entries of this kind are agents of our own platform."
  defguard is_agent(kind) when kind in [:guest, :process]

  @doc "Returns the platform itself as a sender, named `ams` or `df`."
  @spec system(String.t()) :: t()
  def system(name), do: entry(name: name, kind: :sender)

  @spec started_now(t()) :: t()
  def started_now(entry), do: entry(entry, started_at: System.os_time(:microsecond))

  @spec durable?(t()) :: boolean()
  def durable?(entry(inbox: inbox)), do: inbox != nil

  @doc """
  Orders two agents that have one name. The one with the lower rank keeps it.

  Of two durable agents that is the later one, which owns the journal. A durable agent comes before
  any other, and otherwise the earlier one wins.
  """
  @spec rank(t()) :: integer()
  def rank(entry(started_at: started_at) = entry) do
    if durable?(entry), do: -started_at, else: started_at
  end

  @doc "Whether a group's row for `pid` belongs to this entry, and not to an earlier holder."
  @spec owns?(t(), pid()) :: boolean()
  def owns?(entry(pid: pid), pid), do: true
  # The rows of an agent that has moved follow it a moment later.
  def owns?(entry(moves: moves), _pid) when moves > 0, do: true
  # A foreign agent's capabilities are held by a process apart from its gateway.
  def owns?(entry(kind: :gateway), _pid), do: true
  # The entry of an anonymous process on another node does not have its pid.
  def owns?(entry(name: "~" <> _, node: node), pid), do: node == node(pid)
  def owns?(_entry, _pid), do: false

  @doc "Whether the first agent can see and reach the second."
  @spec sees?(t(), t()) :: boolean()
  def sees?(entry(tenant: one), entry(tenant: other)), do: tenants_meet?(one, other)

  @doc "Whether agents of these tenants can see each other. The host sees all, and all see it."
  @spec tenants_meet?(tenant(), tenant()) :: boolean()
  def tenants_meet?(one, other), do: one == other or one == :host or other == :host
end
