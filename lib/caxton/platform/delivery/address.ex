defmodule Caxton.Platform.Delivery.Address do
  @moduledoc false
  # Parses addresses, and finds the agents that they stand for.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Options}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups, Names, Subscribers}

  @typedoc "An address within one platform."
  @type local :: String.t() | {:capability | :topic, String.t()}

  @typedoc "A target is `:refused` if it is asleep or new, and cannot be started."
  @type target ::
          {:ok, Entry.t(), topic :: String.t() | nil}
          | {:unknown, local()}
          | {:refused, name :: String.t(), {DeliveryError.reason(), detail :: String.t()}}

  @typedoc "How long to wait for a sleeping agent to start. With `:leave_asleep` it counts as unknown."
  @type patience :: timeout() | :leave_asleep

  @typedoc "A durable subscriber of a topic that is not running, or has yet to rejoin its groups."
  @type absent :: {:absent, name :: String.t(), topic :: String.t()}

  @max_receivers 10_000
  @patience 5_000

  @doc "Groups the parts of an Elixir caller's address by platform."
  @spec split(term(), atom()) :: {:ok, [{atom(), [local()]}]} | {:error, String.t()}
  def split(name, default_platform) when is_binary(name), do: {:ok, [{default_platform, [name]}]}

  def split(address, default_platform) do
    parts = Enum.map(List.wrap(address), &parse(&1, default_platform))

    if address == nil or :error in parts do
      {:error, "#{Options.show(address)} is not an address"}
    else
      groups = Enum.group_by(parts, fn {platform, _} -> platform end, fn {_, local} -> local end)
      {:ok, Map.to_list(groups)}
    end
  end

  @doc "Returns the one platform of a split address. A caller that waits for a reply needs one."
  @spec single([{atom(), [local()]}]) ::
          {:ok, Config.t(), [local()]} | {:error, DeliveryError.t()}
  def single([{platform, addresses}]) do
    with {:ok, platform} <- Config.running(platform), do: {:ok, platform, addresses}
  end

  def single([]), do: {:error, %DeliveryError{reason: :unknown_receiver, receiver: []}}

  def single(_groups) do
    detail = "the receivers must be on one platform"
    {:error, %DeliveryError{reason: :invalid_message, detail: detail}}
  end

  @doc "Returns the platform and the name in the address of one agent."
  @spec one!(term()) :: {atom(), String.t()}
  def one!(name) when is_binary(name), do: {Config.default_name(), name}
  def one!({platform, name} = address) when is_atom(platform) and is_binary(name), do: address

  def one!(other) do
    raise ArgumentError, "expected a name or {platform, name}, got: #{Options.show(other)}"
  end

  @doc "Parses a guest's address: a name, `{capability: name}`, `{topic: name}`, or a list."
  @spec from_guest(term()) :: {:ok, [local()]} | {:error, String.t()}
  def from_guest(address) do
    parts = if is_list(address), do: address, else: [address]
    parts = Enum.map(parts, &parse_guest/1)

    cond do
      :error in parts ->
        {:error, "#{Options.show(address)} is not a name, {capability} or {topic}"}

      length(parts) > @max_receivers ->
        {:error, "a message may have #{@max_receivers} receivers, and no more"}

      true ->
        {:ok, parts}
    end
  end

  @doc "Finds and wakes the receivers of these addresses. Another tenant's agent counts as unknown."
  @spec resolve(Config.t(), Entry.t(), [local()], patience()) :: [target()]
  def resolve(platform, from, addresses, patience \\ @patience)
  def resolve(platform, from, [address], patience), do: targets(platform, from, address, patience)

  def resolve(platform, from, addresses, patience) do
    addresses |> Enum.uniq() |> Enum.flat_map(&targets(platform, from, &1, for_many(patience)))
  end

  @doc "Does as `resolve/4`, and also finds the durable subscribers that are not in their topics."
  @spec resolve_with_absent(Config.t(), Entry.t(), [local()], patience()) :: [target() | absent()]
  def resolve_with_absent(platform, from, addresses, patience) do
    patience = if match?([_one], addresses), do: patience, else: for_many(patience)

    Enum.flat_map(Enum.uniq(addresses), fn address ->
      present = targets(platform, from, address, patience)
      present ++ absent(platform, from, address, present)
    end)
  end

  # Several agents start side by side, and each one's inbox holds its mail until it has.
  defp for_many(:leave_asleep), do: :leave_asleep
  defp for_many(_timeout), do: 0

  defp absent(platform, entry(tenant: tenant), {:topic, topic}, present) do
    present_names = MapSet.new(present, fn {:ok, entry(name: name), _topic} -> name end)

    for name <- Subscribers.names(platform, tenant, topic),
        name not in present_names,
        do: {:absent, name, topic}
  end

  defp absent(_platform, _from, _address, _present), do: []

  @doc "Whether these addresses have more than `limit` receivers, counting each time one is named."
  @spec exceed?(Config.t(), Entry.t(), [local()], pos_integer()) :: boolean()
  def exceed?(platform, entry(tenant: tenant), addresses, limit) do
    {topics, others} = Enum.split_with(addresses, &match?({:topic, _name}, &1))

    count =
      Enum.reduce(Enum.frequencies(topics), length(others), fn
        _topic, count when count > limit ->
          count

        {topic, times}, count ->
          count + times * length(Groups.visible_members(platform, tenant, topic))
      end)

    count > limit
  end

  defp targets(platform, entry(tenant: tenant), {:topic, topic} = group, _patience) do
    for {member, _data} <- Groups.visible_members(platform, tenant, group),
        do: {:ok, member, topic}
  end

  defp targets(platform, from, {:capability, name} = address, _patience) do
    case Capabilities.providers(platform, from, name) do
      [provider | _busier] -> [{:ok, provider, nil}]
      [] -> [{:unknown, address}]
    end
  end

  defp targets(platform, from, name, patience) do
    case Names.lookup(platform, name) do
      nil -> [wake(platform, from, name, patience)]
      to -> if Entry.sees?(from, to), do: [{:ok, to, nil}], else: [{:unknown, name}]
    end
  end

  defp wake(_platform, _from, name, :leave_asleep), do: {:unknown, name}

  defp wake(platform, entry(tenant: tenant), name, timeout) do
    case platform.waking.wake(platform, tenant, name, :message, timeout) do
      {:ok, to} -> {:ok, to, nil}
      :unknown -> {:unknown, name}
      {:error, reason, detail} -> {:refused, name, {reason, detail}}
    end
  end

  defp parse(name, platform) when is_binary(name), do: {platform, name}

  defp parse({kind, name}, platform)
       when kind in [:capability, :topic] and (is_binary(name) or is_atom(name)) do
    {platform, {kind, to_string(name)}}
  end

  defp parse({platform, address}, _default) when is_atom(platform), do: parse(address, platform)
  defp parse(_other, _default), do: :error

  defp parse_guest(%{"capability" => name} = address) when map_size(address) == 1 do
    if Fields.label?(name), do: {:capability, name}, else: :error
  end

  defp parse_guest(%{"topic" => name} = address) when map_size(address) == 1 do
    if Fields.label?(name), do: {:topic, name}, else: :error
  end

  defp parse_guest(name), do: if(Fields.label?(name), do: name, else: :error)
end
