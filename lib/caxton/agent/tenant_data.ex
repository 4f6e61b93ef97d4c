defmodule Caxton.Agent.TenantData do
  @moduledoc false
  # Erases all that a tenant has on a platform: its deployed kinds, its agents, their records, their `ctx.store` and their
  # history.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, UntilError}
  alias Caxton.Agent.{Client, Kind}
  alias Caxton.Durable.{Keys, Owner, StoreQuota, StoreUsage}
  alias Caxton.Platform.{Config, Peers, Recorder}
  alias Caxton.Platform.Registry.{Names, Sleepers}
  alias Caxton.Store.{Binaries, Guests}

  @stop %{drain: false, timeout: 0, erase: true}
  @max_rounds 100

  @spec erase(Config.t(), String.t()) :: :ok | {:error, Exception.t()}
  def erase(%Config{name: store} = platform, tenant) do
    kinds =
      for {name, %{pid: nil, spec: %{entry: entry(tenant: ^tenant)}}} <- Sleepers.kinds(platform),
          do: name

    with :ok <- UntilError.each(kinds, &Kind.erase({store, &1})),
         :ok <- erase_running(platform, tenant, @max_rounds),
         {:ok, stored} <- stored_agents(store, tenant),
         :ok <- UntilError.each(stored, &erase_agent(platform, &1)),
         :ok <- delete_under(store, Guests.prefix(tenant)) do
      Peers.everywhere(platform, Recorder, :erase, [store, tenant])
      delete_under(store, Keys.tenant_agents(tenant))
    end
  after
    StoreQuota.outdate(platform, tenant)
  end

  # An agent may be making copies of itself, so this looks again until none is left.
  defp erase_running(_platform, tenant, 0 = _rounds) do
    detail = "agents of the tenant #{inspect(tenant)} keep starting; lower its :max_agents first"
    {:error, %DeliveryError{reason: :timeout, detail: detail}}
  end

  defp erase_running(platform, tenant, rounds) do
    case for entry(kind: :guest, tenant: ^tenant, name: name) <- Names.all_agents(platform),
             do: name do
      [] ->
        :ok

      names ->
        with :ok <- UntilError.each(names, &erase_agent(platform, &1)) do
          erase_running(platform, tenant, rounds - 1)
        end
    end
  end

  defp erase_agent(platform, name) do
    case Client.stop({platform.name, name}, @stop) do
      {:error, %DeliveryError{reason: :unknown_receiver}} -> :ok
      result -> result
    end
  end

  # The tenant's index lacks the agents that have not run since format 1, so this reads every owner.
  defp stored_agents(store, tenant) do
    StoreUsage.reduce_pages(store, Keys.agents(), [], fn keys, names ->
      keys
      |> Enum.flat_map(&Keys.owned_name/1)
      |> UntilError.reduce(names, &add_if_owned(store, tenant, &1, &2))
    end)
  end

  defp add_if_owned(store, tenant, name, names) do
    with {:ok, owned?} <- Owner.of_tenant(store, name, tenant) do
      {:ok, if(owned?, do: [name | names], else: names)}
    end
  end

  defp delete_under(store, prefix) do
    delete = fn keys, nil -> with :ok <- Binaries.delete(store, keys), do: {:ok, nil} end
    with {:ok, nil} <- StoreUsage.reduce_pages(store, prefix, nil, delete), do: :ok
  end
end
