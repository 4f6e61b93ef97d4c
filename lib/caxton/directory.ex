defmodule Caxton.Directory do
  @moduledoc """
  What agents can do.

  A message to `{:capability, name}` reaches the provider with the least to do, on this node if it
  has one.

  A capability is a name, or a map or keyword list with `name` and any of these:

    * `input` and `output`: JSON Schemas, which describe it and are not enforced
    * `cost`: a number
    * `properties`: a map

  A guest lists its own in `export const capabilities`, or calls `ctx.advertise`. An agent's entries
  go when it does. Every function takes the option `:platform`.
  """

  import Caxton.Platform.Registry.Entry

  alias Caxton.Options
  alias Caxton.Platform.{Advertisements, Config, Peers}
  alias Caxton.Platform.Registry.{Capabilities, Groups, Names}

  @type capability :: String.t() | atom() | map() | keyword()

  @type entry :: %{
          agent: String.t(),
          name: String.t(),
          input: map() | boolean() | nil,
          output: map() | boolean() | nil,
          cost: number() | nil,
          properties: map()
        }

  @entry_keys ~w(agent name input output cost properties)a

  @doc "Offers a capability from the calling process, in place of any of the same name."
  @spec advertise(capability(), keyword()) :: :ok
  def advertise(capability, opts \\ []) do
    platform = Config.from_options!(opts)
    capability = Options.cast!(:capability, capability, {:custom, Capabilities, :validate})
    Advertisements.advertise(platform, Names.caller(platform), capability)
    Peers.sync(platform)
  end

  @doc "Stops offering a capability."
  @spec withdraw(String.t() | atom(), keyword()) :: :ok
  def withdraw(name, opts \\ []) do
    platform = Config.from_options!(opts)
    Advertisements.withdraw(platform, self(), Options.cast!(:name, name, :label))
    Peers.sync(platform)
  end

  @doc """
  Returns the entries that fit a query, the cheapest first.

  The query is a capability's name, or any of `name`, `agent`, `max_cost` and `properties`. An entry
  fits `properties` if its own contain them. With `at`, the directory of that [FIPA peer](jade.md)
  is searched instead, and `Caxton.DeliveryError` is raised if it does not answer.
  """
  @spec search(String.t() | keyword() | map(), keyword()) :: [entry()]
  def search(query \\ [], opts \\ []) do
    platform = Config.from_options!(opts)

    case Capabilities.search(platform, Names.caller(platform), query) do
      {:ok, found} -> Enum.map(found, &to_entry/1)
      {:error, error} when is_exception(error) -> raise error
      {:error, why} -> raise ArgumentError, why
    end
  end

  @doc """
  Tells the calling process of changes to a capability, or to `:all` of them.

  Each change is an `inform` from `"df"`, whose content is
  `%{"event" => "registered" | "deregistered", "agent" => name, "capability" => map}`.
  """
  @spec watch(String.t() | atom(), keyword()) :: :ok
  def watch(name, opts \\ []) do
    platform = Config.from_options!(opts)
    entry(name: watcher) = Names.caller(platform)
    Groups.join(platform, watch_group(name), self(), watcher)
    Peers.sync(platform)
  end

  @doc "Undoes `watch/2`."
  @spec unwatch(String.t() | atom(), keyword()) :: :ok
  def unwatch(name, opts \\ []) do
    platform = Config.from_options!(opts)
    Groups.leave(platform, watch_group(name), self())
    Peers.sync(platform)
  end

  defp to_entry(capability), do: Map.new(@entry_keys, &{&1, capability[Atom.to_string(&1)]})

  defp watch_group(:all), do: {:watch, :all}
  defp watch_group(name), do: {:watch, Options.cast!(:name, name, :label)}
end
