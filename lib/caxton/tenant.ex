defmodule Caxton.Tenant do
  alias Caxton.{Native, Options}
  alias Caxton.Agent.TenantData
  alias Caxton.Durable.StoreQuota
  alias Caxton.Platform.{Audit, Config}
  alias Caxton.Tenant.Settings

  @moduledoc """
  Sets tenants' shares and quotas, and reports what they have used. See [Tenants](tenants.md).

      iex> Caxton.Tenant.put("initech", weight: 2, max_concurrency: 100)
      :ok
      iex> {:ok, mod} = Caxton.compile("export default (n) => n + 1", tenant: "initech")
      iex> Caxton.run(mod, 1, tenant: "initech")
      {:ok, 2}
      iex> Map.take(Caxton.Tenant.usage("initech"), [:calls, :compiles])
      %{calls: 1, compiles: 1}

  A tenant needs no settings, and exists once it is named. Settings and usage are kept in the memory
  of one node, so set them on each node when your app starts.
  """

  @typedoc "An atom or an integer counts as its text."
  @type id :: String.t() | atom() | integer()

  @typedoc """
  These are totals since the node started:

    * `calls` counts runs and turns, and `failures` those of them that failed.
    * `compiles` counts compiles and loads, and `failed_compiles` those of them that failed.
    * `refusals` counts what a quota or a limit of the node has refused.
    * `fetches` counts its guests' HTTP requests that got a response, and `fetch_bytes` their bodies
      both ways.
    * `fuel` and `cpu_time` are those of calls and compiles, failed ones included. `cpu_time` is in
      microseconds, and leaves out waits and tools.

  These are as of now:

    * `running` and `waiting` count the calls that have an instance, and those that wait for one.
    * `memory` is the bytes of its instances, kept globals and mailboxes.
    * `agents` counts its running agents.
    * `store_bytes` is what it has in the stores of this node's platforms.
  """
  @type usage :: %{
          calls: non_neg_integer(),
          failures: non_neg_integer(),
          compiles: non_neg_integer(),
          failed_compiles: non_neg_integer(),
          refusals: non_neg_integer(),
          fetches: non_neg_integer(),
          fetch_bytes: non_neg_integer(),
          fuel: non_neg_integer(),
          cpu_time: non_neg_integer(),
          running: non_neg_integer(),
          waiting: non_neg_integer(),
          memory: non_neg_integer(),
          agents: non_neg_integer(),
          store_bytes: non_neg_integer()
        }

  @measuring [max_age: 10_000, timeout: 5_000]

  @doc """
  Replaces a tenant's settings, with effect at once.

  The id `:default` sets what applies to each tenant that has not set it itself. A tenant lifts such
  a quota with `:infinity`. Work that has no tenant has no quota.

  ## Options

  #{Options.docs(Settings.options())}
  """
  @spec put(id(), keyword()) :: :ok
  def put(id, settings) do
    subject = subject!(id)
    Settings.put!(subject, settings)
    audit_settings(subject)
  end

  @doc """
  Returns a tenant's own settings, or those of `:default`.

      iex> Caxton.Tenant.put(42, max_agents: 10)
      iex> Caxton.Tenant.get("42")
      [max_agents: 10]
  """
  @spec get(id()) :: keyword()
  def get(id), do: Settings.get(subject!(id))

  @doc "Forgets a tenant's settings and totals. Its agents and its stored data stay."
  @spec delete(id()) :: :ok
  def delete(:default), do: put(:default, [])

  def delete(id) do
    name = name!(id)
    Native.delete_tenant(name)
    audit_settings(name)
  end

  @doc "Returns the names of the tenants that have settings or usage on this node, sorted."
  @spec list() :: [String.t()]
  def list, do: Enum.sort(Native.tenant_names())

  @doc """
  Returns what a tenant has used on this node.

  It may have to read the tenant's stored data for `store_bytes`. If that takes over five seconds, or
  the store is down, it gives the last figure that it had.
  """
  @spec usage(id()) :: usage()
  def usage(id) do
    name = name!(id)
    store_bytes = for platform <- Config.all_running(), do: store_bytes(platform, name)
    Map.put(Native.tenant_usage(name), :store_bytes, Enum.sum(store_bytes))
  end

  @doc """
  Stops a tenant's agents on every node, and deletes their history and all that they have stored.

  It takes the option `:platform`, and waits for the store however long that takes. After an error,
  call it again to finish. The tenant's settings and totals stay.
  """
  @spec erase(id(), keyword()) :: :ok | {:error, Exception.t()}
  def erase(id, opts \\ []) do
    {name, platform} = {name!(id), Config.from_options!(opts)}

    with :ok <- TenantData.erase(platform, name) do
      Audit.record(platform, :tenant_erased, %{tenant: name})
    end
  end

  defp store_bytes(platform, name) do
    case Config.unless_stopped(platform, fn ->
           StoreQuota.bytes(platform, [name], @measuring)
         end) do
      [bytes] -> bytes
      {:error, _stopped} -> 0
    end
  end

  defp audit_settings(subject) do
    tenant = if subject == :default, do: "*", else: subject
    fields = %{tenant: tenant, settings: Map.new(Settings.get(subject))}
    Enum.each(Config.all_running(), &Audit.record(&1, :tenant_changed, fields))
  end

  defp subject!(:default), do: :default
  defp subject!(id), do: name!(id)

  defp name!(id) do
    case Options.cast(:tenant, id) do
      {:ok, name} when name != nil ->
        name

      _nil_or_wrong ->
        raise ArgumentError,
              "a tenant's id is a string, an atom or an integer, got: #{Options.show(id)}"
    end
  end
end
