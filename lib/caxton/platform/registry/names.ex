defmodule Caxton.Platform.Registry.Names do
  @moduledoc false
  # Who has which name. Those of other nodes are in a table apart, where an agent that is moving has two entries.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Native
  alias Caxton.Message.Fields
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Groups}

  @reserved ["ams", "df"]

  @spec validate(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate(<<system::binary-3, _::binary>> = name)
      when system == "df@" or binary_part(name, 0, 4) == "ams@",
      do: {:error, "a name other than that of a platform's ams or df"}

  def validate(name) when name in @reserved,
    do: {:error, "a name other than #{inspect(name)}, which is the platform's"}

  def validate(name) do
    if Fields.label?(name, 255) and name =~ ~r/\A[^~@\p{Cc}]\P{Cc}*\z/u,
      do: {:ok, name},
      else:
        {:error,
         "a string of 1 to 255 bytes, with no control character and no ~ or @ at its start"}
  end

  @doc "On this node, or else on another, or else on another platform."
  @spec lookup(Config.t(), String.t()) :: Entry.t() | nil
  def lookup(platform, name), do: known(platform, name) || through_door(platform, name)

  @spec local(Config.t(), String.t()) :: Entry.t() | nil
  def local(platform, name) do
    case :ets.lookup(platform.names, name) do
      [entry] -> entry
      [] -> nil
    end
  end

  @doc "The agent whose process has gone, if it has only moved."
  @spec successor(Config.t(), Entry.t()) :: Entry.t() | nil
  def successor(platform, entry(name: name, pid: gone, born: born)) do
    holders = :ets.lookup(platform.names, name) ++ :ets.lookup(platform.remote, name)
    Enum.find(holders, &match?(entry(pid: pid, born: ^born) when pid != gone, &1))
  end

  @doc "This node's entries that other nodes need."
  @spec shared(Config.t()) :: [Entry.t()]
  def shared(platform),
    do:
      Enum.reject(:ets.match_object(platform.names, entry(_: :_)), &anonymous?(entry(&1, :name)))

  @doc "The agents of this node that have a name."
  @spec here(Config.t()) :: [Entry.t()]
  def here(platform), do: named(shared(platform))

  @doc "For an entry named `@platform`. Each node may have its own, and they share a birth so as not to conflict."
  @spec open_door(Config.t(), Entry.t()) :: :ok | {:stop, String.t()}
  def open_door(platform, entry(name: name) = entry) do
    with :ok <- take(platform, entry(entry, born: 0)) do
      Peers.sync(platform)
    else
      _taken -> {:stop, "another transport serves #{name}"}
    end
  end

  @doc "A full name's two parts."
  @spec split(String.t()) :: {String.t(), String.t()} | nil
  def split(name) do
    case List.last(:binary.matches(name, "@")) do
      {at, 1} when at > 0 ->
        {binary_part(name, 0, at), binary_part(name, at + 1, byte_size(name) - at - 1)}

      _none ->
        nil
    end
  end

  @spec all(Config.t()) :: [Entry.t()]
  def all(platform),
    do: Enum.uniq_by(here(platform) ++ named(:ets.tab2list(platform.remote)), &entry(&1, :name))

  @doc "Gives the name to the entry's process, unless a living one has it on any node."
  @spec claim(Config.t(), Entry.t()) :: :ok | {:error, {:already_started, pid()}}
  def claim(platform, entry(name: name) = entry) do
    Peers.exclusively(platform, name, fn ->
      case Enum.find(:ets.lookup(platform.remote, name), &alive?/1) do
        nil -> take(platform, entry)
        entry(pid: holder) -> {:error, {:already_started, holder}}
      end
    end)
  end

  @doc "As `claim/2`, whatever other nodes have."
  @spec take(Config.t(), Entry.t()) :: :ok | {:error, {:already_started, pid()}}
  def take(platform, entry(name: name, pid: pid) = entry) do
    if :ets.insert_new(platform.names, entry) do
      Groups.own(platform, pid, {:name, name})
      publish(platform, name)
    else
      with entry(pid: holder) <- local(platform, name),
           true <- Process.alive?(holder) || release(platform, name, holder) do
        {:error, {:already_started, holder}}
      else
        _free -> take(platform, entry)
      end
    end
  end

  @spec release(Config.t(), String.t(), pid()) :: :ok
  def release(platform, name, pid) do
    :ets.match_delete(platform.names, entry(name: name, pid: pid, _: :_))
    publish(platform, name)
  end

  @doc "Makes the calling process send as `entry`."
  @spec become(Config.t(), Entry.t()) :: :ok | {:error, {:already_started, pid()}}
  def become(platform, entry(name: name) = entry) do
    with :ok <- if(anonymous?(name), do: take(platform, entry), else: claim(platform, entry)) do
      Process.put({__MODULE__, platform.name}, name)
      :ok
    end
  end

  @doc "The calling process as a sender. One that has no name gets an address that nobody can guess."
  @spec caller(Config.t()) :: Entry.t()
  def caller(platform) do
    name = Process.get({__MODULE__, platform.name})

    case name && local(platform, name) do
      entry(pid: pid) = entry when pid == self() ->
        entry

      _none ->
        entry = entry(name: platform.prefix <> Native.uuid(), pid: self())
        :ok = become(platform, entry)
        entry
    end
  end

  @doc "Ours or another platform's."
  @spec ams?(String.t()) :: boolean()
  def ams?(name), do: name == "ams" or match?("ams@" <> _, name)

  @doc "What a policy calls a sender. The HTTP API has an address for each tenant on each node, and all are one name."
  @spec known_as(name) :: name | String.t() when name: term()
  def known_as(<<"~", _tag::binary-8, "api", _::binary>>), do: "~api"
  def known_as(name), do: name

  @spec anonymous?(String.t()) :: boolean()
  def anonymous?(name), do: match?("~" <> _, name)

  @doc "What begins the addresses of one node's unnamed processes. They come and go too fast to tell others of each."
  @spec new_prefix() :: String.t()
  def new_prefix, do: "~" <> Base.url_encode64(:crypto.strong_rand_bytes(6))

  defp known(_platform, "@" <> _), do: nil
  defp known(platform, name), do: local(platform, name) || remote(platform, name)

  defp through_door(platform, name) do
    with {short, home} <- split(name) do
      case local(platform, "@" <> home) || remote(platform, "@" <> home) do
        entry(door: :home) -> known(platform, short)
        door -> door && entry(door, name: name)
      end
    end
  end

  defp remote(platform, <<"~", tag::binary-8, _::binary>> = name) do
    with [node | _] <- :ets.lookup(platform.remote, "~" <> tag) do
      entry(node, name: name)
    else
      [] -> nil
    end
  end

  defp remote(platform, name) do
    case :ets.lookup(platform.remote, name) do
      [] -> nil
      holders -> Enum.min_by(holders, &{Entry.rank(&1), -entry(&1, :moves)})
    end
  end

  defp named(entries),
    do: Enum.reject(entries, &String.starts_with?(entry(&1, :name), ["~", "@"]))

  defp publish(platform, name),
    do: if(anonymous?(name), do: :ok, else: Peers.publish(platform, {:name, name}))

  defp alive?(entry(node: node, pid: pid)),
    do: Peers.call(node, Process, :alive?, [pid]) != {:ok, false}
end
