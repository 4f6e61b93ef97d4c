defmodule Caxton.Directory do
  @moduledoc """
  What agents can do. Send to `{:capability, name}` to reach the provider with the least to do, on this node if it has one.

  A capability is a name, or a map or keyword list with `name` and any of `input` and `output` (JSON Schemas, which
  describe it and are not enforced), `cost` (a number) and `properties` (a map). A guest lists its own in
  `export const capabilities`, or calls `ctx.advertise`. Entries vanish with their agent.

  Every function takes the option `:platform`.
  """

  import Caxton.Platform.Registry.Entry

  alias Caxton.Options
  alias Caxton.Platform.{Config, Peers}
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

  @doc "Offers a capability from the calling process, in place of one of the same name."
  @spec advertise(capability(), keyword()) :: :ok
  def advertise(capability, opts \\ []) do
    platform = Config.chosen!(opts)

    Capabilities.advertise(
      platform,
      Names.caller(platform),
      Options.cast!(:capability, capability, {:custom, Capabilities, :validate})
    )

    Peers.sync(platform)
  end

  @doc "Stops offering a capability."
  @spec withdraw(String.t() | atom(), keyword()) :: :ok
  def withdraw(name, opts \\ []) do
    platform = Config.chosen!(opts)
    Capabilities.withdraw(platform, self(), Options.cast!(:name, name, :label))
    Peers.sync(platform)
  end

  @doc """
  The entries that fit, the cheapest first. The query is a capability's name, or any of `name`, `agent`, `max_cost`
  and `properties`, which an entry's own must contain. With `at`, the DF of that [FIPA peer](jade.md) is searched
  instead, and `Caxton.DeliveryError` is raised if it does not answer.
  """
  @spec search(String.t() | keyword() | map(), keyword()) :: [entry()]
  def search(query \\ [], opts \\ []) do
    platform = Config.chosen!(opts)

    case Capabilities.search(platform, Names.caller(platform), query) do
      {:ok, found} ->
        for entry <- found,
            do: Map.new(~w(agent name input output cost properties)a, &{&1, entry["#{&1}"]})

      {:error, error} when is_exception(error) ->
        raise error

      {:error, why} ->
        raise ArgumentError, why
    end
  end

  @doc """
  Tells the calling process of changes to a capability, or to `:all`. Each is an `inform` from `"df"` whose content is
  `%{"event" => "registered" | "deregistered", "agent" => name, "capability" => map}`.
  """
  @spec watch(String.t() | atom(), keyword()) :: :ok
  def watch(name, opts \\ []) do
    platform = Config.chosen!(opts)
    Groups.join(platform, group(name), self(), entry(Names.caller(platform), :name))
    Peers.sync(platform)
  end

  @doc "Undoes `watch/2`."
  @spec unwatch(String.t() | atom(), keyword()) :: :ok
  def unwatch(name, opts \\ []) do
    platform = Config.chosen!(opts)
    Groups.leave(platform, group(name), self())
    Peers.sync(platform)
  end

  defp group(:all), do: {:watch, :all}
  defp group(name), do: {:watch, Options.cast!(:name, name, :label)}
end
