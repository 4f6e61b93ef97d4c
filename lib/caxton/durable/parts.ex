defmodule Caxton.Durable.Parts do
  @moduledoc false
  # The parts of a journal that can be large: the guest's state, its timers, its groups, and the
  # message that it holds outside its inbox.
  #
  # A small part lies in the head. A large one has a key of its own, which is written before the head
  # that names it, and only when the part has changed.

  alias Caxton.{Codec, Store, UntilError}
  alias Caxton.Agent.Committed
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Head, Inbox, Keys, Records}
  alias Caxton.Store.Binaries

  @max_inline 8 * 1024
  @group_kinds %{
    "topic" => :topic,
    "watch" => :watch,
    "capability" => :capability,
    "clone" => :clone
  }

  @typedoc "The value of each part, by its name."
  @type values :: %{optional(String.t()) => term()}

  @doc "Returns the parts of a committed state. `offered` is the option `:capabilities`."
  @spec from_committed(Committed.t(), list()) :: values()
  def from_committed(committed, offered) do
    %{
      "state" => committed.state,
      "timers" => committed.timers,
      "groups" => {committed.groups, offered}
    }
  end

  @doc "Returns the committed state, for an agent whose option `:capabilities` is now `offered`."
  @spec to_committed(values(), list()) :: Committed.t()
  def to_committed(%{"state" => state, "timers" => timers, "groups" => {groups, old}}, offered) do
    Committed.replace_offered(
      %Committed{state: state, timers: timers, groups: groups},
      old,
      offered
    )
  end

  @spec topics(values()) :: [String.t()]
  def topics(%{"groups" => {groups, _offered}}),
    do: for({{:topic, topic}, _} <- groups, do: topic)

  def topics(%{}), do: []

  @doc """
  Returns the head's parts for the `new` values, after writing the large ones that have changed.

  `tag` must differ for each head that the agent writes, so that no key is ever used again.
  """
  @spec store(Store.name(), String.t(), Head.t(), values(), values(), String.t()) ::
          Store.result(%{String.t() => Head.part()})
  def store(store, agent, head, old, new, tag) do
    UntilError.reduce(new, %{}, fn {name, value}, parts ->
      if is_map_key(head.parts, name) and old[name] === value do
        {:ok, Map.put(parts, name, head.parts[name])}
      else
        with {:ok, part} <- store_one(store, agent, encode(name, value), "#{name}-#{tag}") do
          {:ok, Map.put(parts, name, part)}
        end
      end
    end)
  end

  @spec load(Store.name(), Head.t()) :: Store.result(values())
  def load(store, head) do
    UntilError.reduce(head.parts, %{}, fn {name, part}, values ->
      with {:ok, wire} <- load_one(store, part),
           do: {:ok, Map.put(values, name, decode(name, wire))}
    end)
  end

  @doc "Returns the keys of a head's large parts."
  @spec keys(Head.t()) :: [Store.key()]
  def keys(head), do: for({_name, {:key, key}} <- head.parts, do: key)

  @spec timers_from_data(map()) :: map()
  def timers_from_data(timers),
    do: Map.new(timers, fn {name, [due, every]} -> {name, {due, every}} end)

  @spec groups_from_data(list()) :: map()
  def groups_from_data(groups) do
    Map.new(groups, fn [kind, id, data] -> {{@group_kinds[kind], id || :all}, data} end)
  end

  defp store_one(_store, _agent, wire, _tag) when byte_size(wire) <= @max_inline,
    do: {:ok, {:inline, wire}}

  # A head whose write seemed to fail may name this key, so other contents must get another.
  defp store_one(store, agent, wire, tag) do
    key = Keys.part(agent, tag <> "-" <> Base.encode16(:crypto.hash(:md5, wire)))

    with :ok <- Binaries.put(store, [{key, Records.pack(%Bytes{data: wire})}]),
         do: {:ok, {:key, key}}
  end

  defp load_one(_store, {:inline, wire}), do: {:ok, wire}

  defp load_one(store, {:key, key}) do
    with {:ok, %Bytes{data: wire}} <- Records.fetch(store, key), do: {:ok, wire}
  end

  defp encode("state", wire), do: wire
  defp encode("held", envelope), do: Codec.encode!(Inbox.to_data(envelope))

  defp encode("timers", timers) do
    Codec.encode!(Map.new(timers, fn {name, {due, every}} -> {name, [due, every]} end))
  end

  defp encode("groups", {groups, offered}) do
    Codec.encode!([
      for({{kind, id}, data} <- groups, do: [kind, if(id != :all, do: id), data]),
      offered
    ])
  end

  defp decode("state", wire), do: wire
  defp decode("held", wire), do: Inbox.from_data(Codec.decode!(wire), :held)
  defp decode("timers", wire), do: timers_from_data(Codec.decode!(wire))

  defp decode("groups", wire) do
    [groups, offered] = Codec.decode!(wire)
    {groups_from_data(groups), offered}
  end
end
