defmodule Caxton.Platform.Delivery.Address do
  @moduledoc false
  # From an address to the agents that it stands for.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Options}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups, Names}

  @type local :: String.t() | {:capability | :topic, String.t()}
  @type target :: {:ok, Entry.t(), topic :: String.t() | nil} | {:unknown, local()}

  @max_receivers 10_000

  @doc "Groups an Elixir caller's address by platform."
  @spec split(term(), atom()) :: {:ok, [{atom(), [local()]}]} | {:error, String.t()}
  def split(name, default) when is_binary(name), do: {:ok, [{default, [name]}]}

  def split(address, default) do
    parts = Enum.map(List.wrap(address), &place(&1, default))

    if address == nil or :error in parts,
      do: {:error, "#{Options.show(address)} is not an address"},
      else: {:ok, parts |> Enum.group_by(&elem(&1, 0), &elem(&1, 1)) |> Map.to_list()}
  end

  @doc "For what waits for a reply, and so cannot span platforms."
  @spec single([{atom(), [local()]}]) ::
          {:ok, Config.t(), [local()]} | {:error, DeliveryError.t()}
  def single([{platform, addresses}]) do
    with {:ok, platform} <- Config.running(platform), do: {:ok, platform, addresses}
  end

  def single([]), do: {:error, %DeliveryError{reason: :unknown_receiver, receiver: []}}

  def single(_groups),
    do:
      {:error,
       %DeliveryError{reason: :invalid_message, detail: "the receivers must be on one platform"}}

  @doc "The platform and the name of one agent."
  @spec one!(term()) :: {atom(), String.t()}
  def one!(name) when is_binary(name), do: {Caxton.Platform, name}
  def one!({platform, name} = address) when is_atom(platform) and is_binary(name), do: address

  def one!(other),
    do: raise(ArgumentError, "expected a name or {platform, name}, got: #{Options.show(other)}")

  @doc "A guest writes a name, `{capability: name}`, `{topic: name}`, or a list of those."
  @spec from_guest(term()) :: {:ok, [local()]} | {:error, String.t()}
  def from_guest(address) do
    parts = Enum.map(if(is_list(address), do: address, else: [address]), &guest_part/1)

    cond do
      :error in parts ->
        {:error, "#{Options.show(address)} is not a name, {capability} or {topic}"}

      length(parts) > @max_receivers ->
        {:error, "a message may have #{@max_receivers} receivers, and no more"}

      true ->
        {:ok, parts}
    end
  end

  @doc "An agent of another tenant is unknown."
  @spec resolve(Config.t(), Entry.t(), [local()]) :: [target()]
  def resolve(platform, from, [address]), do: targets(platform, from, address)

  def resolve(platform, from, addresses),
    do: addresses |> Enum.uniq() |> Enum.flat_map(&targets(platform, from, &1))

  @doc "Whether these addresses stand for more than `most` receivers, each counted as often as it is named."
  @spec exceed?(Config.t(), Entry.t(), [local()], pos_integer()) :: boolean()
  def exceed?(platform, from, addresses, most) do
    {topics, others} = Enum.split_with(addresses, &match?({:topic, _name}, &1))

    topics
    |> Enum.frequencies()
    |> Enum.reduce(length(others), fn {topic, times}, count ->
      if count > most, do: count, else: count + times * length(members(platform, from, topic))
    end) > most
  end

  @doc "The living members of a group that `from` can see, each with its data."
  @spec members(Config.t(), Entry.t(), {atom(), String.t() | atom()}) :: [{Entry.t(), term()}]
  def members(platform, from, group) do
    members =
      for {pid, name, data} <- Groups.members(platform, group),
          member = Names.lookup(platform, name),
          Entry.owns?(member, pid) and Entry.sees?(from, member),
          do: {member, data}

    if Enum.any?(members, &(entry(elem(&1, 0), :moves) > 0)),
      do: Enum.uniq_by(members, &entry(elem(&1, 0), :name)),
      else: members
  end

  defp targets(platform, from, {:topic, topic} = group),
    do: for({member, _data} <- members(platform, from, group), do: {:ok, member, topic})

  defp targets(platform, from, {:capability, name} = address) do
    case Capabilities.providers(platform, from, name) do
      [provider | _busier] -> [{:ok, provider, nil}]
      [] -> [{:unknown, address}]
    end
  end

  defp targets(platform, from, name) do
    to = Names.lookup(platform, name)
    if to && Entry.sees?(from, to), do: [{:ok, to, nil}], else: [{:unknown, name}]
  end

  defp place(name, default) when is_binary(name), do: {default, name}

  defp place({kind, name} = group, default)
       when kind in [:capability, :topic] and is_binary(name),
       do: {default, group}

  defp place({kind, name}, default) when kind in [:capability, :topic] and is_atom(name),
    do: {default, {kind, "#{name}"}}

  defp place({platform, address}, _default) when is_atom(platform), do: place(address, platform)
  defp place(_other, _default), do: :error

  defp guest_part(%{"capability" => name} = address) when map_size(address) == 1,
    do: guest_group(:capability, name)

  defp guest_part(%{"topic" => name} = address) when map_size(address) == 1,
    do: guest_group(:topic, name)

  defp guest_part(name), do: if(Fields.label?(name), do: name, else: :error)

  defp guest_group(kind, name), do: if(Fields.label?(name), do: {kind, name}, else: :error)
end
