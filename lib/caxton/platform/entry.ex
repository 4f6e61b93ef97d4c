defmodule Caxton.Platform.Entry do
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
    ontologies: []
  )

  @typedoc "Only a guest has a `mailbox`, and only a durable one an `inbox`. An Elixir process with no tenant has `:host`, and a guest with none `nil`."
  @type t ::
          record(:entry,
            name: String.t(),
            pid: pid() | nil,
            mailbox: Caxton.Platform.Mailbox.t() | nil,
            inbox: pid() | nil,
            max_mailbox: pos_integer(),
            max_bytes: pos_integer() | nil,
            max_input: pos_integer() | nil,
            tenant: String.t() | :host | nil,
            policy: map() | nil,
            ontologies: [String.t()]
          )

  @doc "The platform itself, as the sender `ams` or `df`."
  @spec system(String.t()) :: t()
  def system(name), do: entry(name: name)

  @spec sees?(t(), t()) :: boolean()
  def sees?(entry(tenant: one), entry(tenant: other)), do: same_side?(one, other)

  @spec same_side?(term(), term()) :: boolean()
  def same_side?(one, other), do: one == other or one == :host or other == :host
end
