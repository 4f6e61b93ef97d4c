defmodule Caxton.Agent.Naming do
  @moduledoc false
  # Gives a starting agent its name, and its place among its tenant's agents.
  #
  # Only a new agent is held to `max_agents` and to other tenants' prefixes. One that returns after a
  # crash or a restart may have accepted mail, and must not be locked out by a quota.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, RuntimeError}
  alias Caxton.Platform.{Audit, Config}
  alias Caxton.Platform.Delivery.{Account, Mailbox}
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers}
  alias Caxton.Tenant.Refusal

  @spec claim(Config.t(), Entry.t(), :new | :returning | :moved) ::
          {:ok, Entry.t()} | Names.taken() | {:error, RuntimeError.t()}
  def claim(platform, entry, claimant) do
    case check_quotas(platform, entry, claimant == :new) do
      :ok ->
        claim_counted(platform, entry, claimant)

      {:error, refusal} ->
        refuse(platform, entry, refusal)
    end
  end

  @doc "Checks the name of an Elixir process. One with no tenant may have any."
  @spec check_prefix(Config.t(), Entry.t()) :: :ok | Names.taken() | {:error, RuntimeError.t()}
  def check_prefix(platform, entry(name: name, tenant: tenant) = entry) do
    if tenant == :host or may_use?(platform, tenant, name) do
      :ok
    else
      refuse(platform, entry, {:prefix, name})
    end
  end

  # Starting an agent that runs already is no breach of `max_agents`.
  defp refuse(platform, entry(name: name, tenant: tenant) = entry, refusal) do
    case Names.lookup(platform, name) do
      entry(tenant: ^tenant, pid: pid) ->
        {:error, {:already_started, pid}}

      _free_or_anothers ->
        Audit.refused(platform, entry, %{reason: :quota_exceeded, limit: Refusal.setting(refusal)})

        {:error, Refusal.error(tenant, refusal)}
    end
  end

  defp check_quotas(platform, entry(name: name, tenant: tenant, mailbox: mailbox), new?) do
    if new? and not may_use?(platform, tenant, name) do
      {:error, {:prefix, name}}
    else
      Account.add_agent(mailbox, new?)
    end
  end

  # The names under a kind are its tenant's.
  defp may_use?(platform, tenant, name) do
    case Sleepers.kind_of(platform, name) do
      %{spec: %{entry: entry(tenant: owner)}} when owner != tenant -> false
      _own_or_none -> Native.may_use_name(tenant, name)
    end
  end

  defp claim_counted(platform, entry, claimant) do
    with {:error, taken} <- claim_name(platform, entry, claimant) do
      Mailbox.close(entry)
      {:error, taken}
    end
  end

  # The agent's old process still holds the name on its own node, and keeps it until the handover.
  defp claim_name(platform, entry, :moved) do
    with :ok <- Names.claim_locally(platform, entry), do: {:ok, entry}
  end

  defp claim_name(platform, entry, _claimant) do
    entry = Entry.started_now(entry)
    with :ok <- Names.claim(platform, entry), do: {:ok, entry}
  end
end
