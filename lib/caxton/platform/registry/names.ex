defmodule Caxton.Platform.Registry.Names do
  @moduledoc false
  # Who holds which name.
  #
  # This node's entries are in the table `names`. Copies of other nodes' entries are in the table
  # `remote_names`, where an agent that is moving has two.
  #
  # A name that begins with `~` is the anonymous address of a process, and one that begins with `@`
  # stands for every name that ends so.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Native
  alias Caxton.Message.Fields
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Entry, Ownership}

  @type taken :: {:error, {:already_started, pid()}}

  @spec validate(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate("df@" <> _), do: {:error, "a name other than that of a platform's ams or df"}
  def validate("ams@" <> _), do: {:error, "a name other than that of a platform's ams or df"}

  def validate(name) when name in ["ams", "df"] do
    {:error, "a name other than #{inspect(name)}, which is the platform's"}
  end

  def validate(name) do
    if Fields.label?(name, 255) and plain_name?(name) do
      {:ok, name}
    else
      {:error, "a string of 1 to 255 bytes, with no control character and no ~ or @ at its start"}
    end
  end

  defp plain_name?(<<first, _::binary>> = name) when first not in ~c"~@", do: no_controls?(name)
  defp plain_name?(_name), do: false

  defp no_controls?(<<>>), do: true

  defp no_controls?(<<code::utf8, rest::binary>>),
    do: code not in 0..0x1F and code not in 0x7F..0x9F and no_controls?(rest)

  @doc "Looks for a name on this node, then on other nodes, and then on other FIPA platforms."
  @spec lookup(Config.t(), String.t()) :: Entry.t() | nil
  def lookup(platform, name), do: in_cluster(platform, name) || by_full_name(platform, name)

  @spec local(Config.t(), String.t()) :: Entry.t() | nil
  def local(platform, name) do
    case :ets.lookup(platform.tables.names, name) do
      [entry] -> entry
      [] -> nil
    end
  end

  @doc "Returns the new entry of an agent whose process has gone because the agent moved."
  @spec successor(Config.t(), Entry.t()) :: Entry.t() | nil
  def successor(platform, entry(name: name, pid: gone, started_at: started_at)) do
    holders = :ets.lookup(platform.tables.names, name) ++ remote_holders(platform, name)
    Enum.find(holders, &match?(entry(pid: pid, started_at: ^started_at) when pid != gone, &1))
  end

  @doc "Returns this node's entries that other nodes need: all but the anonymous ones."
  @spec shared(Config.t()) :: [Entry.t()]
  def shared(platform) do
    for entry(name: name) = entry <- :ets.tab2list(platform.tables.names),
        not anonymous?(name),
        do: entry
  end

  @doc "Returns the agents of this node that have a name."
  @spec local_agents(Config.t()) :: [Entry.t()]
  def local_agents(platform), do: only_agents(shared(platform))

  @doc "Returns the agents of all nodes that have a name."
  @spec all_agents(Config.t()) :: [Entry.t()]
  def all_agents(platform) do
    remote = only_agents(:ets.tab2list(platform.tables.remote_names))
    Enum.uniq_by(local_agents(platform) ++ remote, &entry(&1, :name))
  end

  @doc "Gives the name to the entry's process, unless a living process holds it on any node."
  @spec claim(Config.t(), Entry.t()) :: :ok | taken()
  def claim(platform, entry(name: name) = entry) do
    Peers.exclusively(platform, name, fn ->
      case Enum.find(remote_holders(platform, name), &remote_alive?/1) do
        nil -> claim_locally(platform, entry)
        entry(pid: holder) -> {:error, {:already_started, holder}}
      end
    end)
  end

  @doc "Gives the name to the entry's process, unless a living process of this node holds it."
  @spec claim_locally(Config.t(), Entry.t()) :: :ok | taken()
  def claim_locally(platform, entry(name: name, pid: pid) = entry) do
    if :ets.insert_new(platform.tables.names, entry) do
      Ownership.add(platform, pid, {:name, name})
      publish(platform, name)
    else
      with :ok <- evict_dead_holder(platform, name), do: claim_locally(platform, entry)
    end
  end

  @doc "Registers a gateway or an alias, whose name is `@platform`. Each node may have its own."
  @spec register_platform(Config.t(), Entry.t()) :: :ok | {:stop, String.t()}
  def register_platform(platform, entry(name: name) = entry) do
    # All have the same start time, so that nodes do not take them for a conflict.
    case claim_locally(platform, entry(entry, started_at: 0)) do
      :ok -> Peers.sync(platform)
      {:error, _taken} -> {:stop, "another transport serves #{name}"}
    end
  end

  @spec release(Config.t(), String.t(), pid()) :: :ok
  def release(platform, name, pid) do
    for held <- :ets.match_object(platform.tables.names, entry(name: name, pid: pid, _: :_)) do
      Mailbox.close(held)
      :ets.delete_object(platform.tables.names, held)
    end

    Ownership.remove(platform, pid, {:name, name})
    publish(platform, name)
  end

  @doc "Claims a name for the calling process, which sends under that name from now on."
  @spec register_caller(Config.t(), Entry.t()) :: :ok | taken()
  def register_caller(platform, entry) do
    with :ok <- claim(platform, entry) do
      send_as(platform, entry)
      :ok
    end
  end

  @doc "Returns the calling process as a sender. One with no name gets an unguessable address."
  @spec caller(Config.t()) :: Entry.t()
  def caller(platform) do
    %Config{name: platform_name, prefix: prefix} = platform

    case Process.get({__MODULE__, platform_name}) do
      # An anonymous address is its process's for as long as the platform keeps its prefix.
      {^prefix, entry(name: "~" <> _) = entry} -> entry
      {_prefix, entry(name: name)} -> caller_named(platform, local(platform, name))
      nil -> caller_named(platform, nil)
    end
  end

  @doc "Replaces the copy of another node's entry for a name. `nil` removes it."
  @spec put_remote(Config.t(), node(), String.t(), Entry.t() | nil) :: :ok
  def put_remote(platform, node, name, entry) do
    table = platform.tables.remote_names
    old = :ets.match_object(table, entry(name: name, node: node, _: :_))
    # The new row goes in first, so that no reader finds the name missing.
    if entry, do: :ets.insert(table, entry)
    Enum.each(old -- [entry], &:ets.delete_object(table, &1))
  end

  @doc "Removes the copies of one other node's entries, or of all."
  @spec delete_remote(Config.t(), node() | :all) :: true
  def delete_remote(platform, :all), do: :ets.delete_all_objects(platform.tables.remote_names)

  def delete_remote(platform, node) do
    :ets.match_delete(platform.tables.remote_names, entry(node: node, _: :_))
  end

  @doc "Splits a full name such as `agent@platform` into its two parts."
  @spec split(String.t()) :: {String.t(), String.t()} | nil
  def split(name) do
    case List.last(:binary.matches(name, "@")) do
      {at, 1} when at > 0 ->
        <<agent::binary-size(at), ?@, platform::binary>> = name
        {agent, platform}

      _none ->
        nil
    end
  end

  @doc "Whether this is the name of our `ams`, or of another platform's."
  @spec ams?(String.t()) :: boolean()
  def ams?(name), do: name == "ams" or match?("ams@" <> _, name)

  @doc """
  Returns what a policy calls a sender.

  The HTTP API has an address for each tenant on each node, and a policy calls them all `~api`.
  """
  @spec known_as(name) :: name | String.t() when name: term()
  def known_as(<<"~", _node_tag::binary-8, "api", _::binary>>), do: "~api"
  def known_as(name), do: name

  @spec anonymous?(String.t()) :: boolean()
  def anonymous?(name), do: match?("~" <> _, name)

  @doc """
  Makes the prefix of one node's anonymous addresses.

  Anonymous processes come and go too fast to tell other nodes of each, so those know the prefix.
  """
  @spec new_prefix() :: String.t()
  def new_prefix, do: "~" <> Base.url_encode64(:crypto.strong_rand_bytes(6))

  defp in_cluster(_platform, "@" <> _), do: nil
  defp in_cluster(platform, name), do: local(platform, name) || remote(platform, name)

  defp by_full_name(platform, name) do
    case split(name) do
      {short_name, home} ->
        case local(platform, "@" <> home) || remote(platform, "@" <> home) do
          entry(kind: :alias) -> in_cluster(platform, short_name)
          entry(kind: :gateway) = gateway -> entry(gateway, name: name)
          nil -> nil
        end

      nil ->
        nil
    end
  end

  defp remote(platform, <<"~", node_tag::binary-8, _::binary>> = name) do
    case remote_holders(platform, "~" <> node_tag) do
      [node | _] -> entry(node, name: name, kind: :process)
      [] -> nil
    end
  end

  defp remote(platform, name) do
    case remote_holders(platform, name) do
      [] -> nil
      holders -> Enum.min_by(holders, &{Entry.rank(&1), -entry(&1, :moves)})
    end
  end

  defp remote_holders(platform, name), do: :ets.lookup(platform.tables.remote_names, name)

  # A holder whose node does not answer counts as alive.
  defp remote_alive?(entry(node: node, pid: pid)) do
    Peers.call(node, Process, :alive?, [pid]) != {:ok, false}
  end

  defp evict_dead_holder(platform, name) do
    case local(platform, name) do
      nil ->
        :ok

      entry(pid: holder) ->
        if Process.alive?(holder) do
          {:error, {:already_started, holder}}
        else
          release(platform, name, holder)
        end
    end
  end

  defp caller_named(_platform, entry(pid: pid) = entry) when pid == self(), do: entry

  defp caller_named(platform, _lost_or_none) do
    send_as(platform, remaining_entry(platform) || new_anonymous_entry(platform))
  end

  defp send_as(platform, entry) do
    Process.put({__MODULE__, platform.name}, {platform.prefix, entry})
    entry
  end

  # A process that has lost one name sends under another, if it has one. Names sort before `~`.
  defp remaining_entry(platform) do
    Enum.find_value(Ownership.names(platform, self()), fn name ->
      case local(platform, name) do
        entry(kind: :process, pid: pid) = entry when pid == self() -> entry
        _other -> nil
      end
    end)
  end

  defp new_anonymous_entry(platform) do
    entry = entry(name: platform.prefix <> Native.uuid(), kind: :process, pid: self())
    :ok = claim_locally(platform, entry)
    entry
  end

  defp only_agents(entries),
    do: for(entry(kind: kind) = entry when is_agent(kind) <- entries, do: entry)

  defp publish(platform, name) do
    if anonymous?(name), do: :ok, else: Peers.publish(platform, {:name, name})
  end
end
