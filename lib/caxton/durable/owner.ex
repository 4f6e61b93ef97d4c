defmodule Caxton.Durable.Owner do
  @moduledoc false
  # The record that says which process may write for a durable agent.
  #
  # Each process that starts the agent takes the next epoch, which fences off the one before it. The
  # journal has the epoch too, but this record is small enough to check after every write of mail.

  alias Caxton.{Store, StoreError}
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Store.Binaries

  @type t :: %{epoch: pos_integer(), tenant: String.t() | nil, node: String.t()}

  @doc "Returns nil if no durable agent is stored under this name."
  @spec read(Store.name(), String.t()) :: Store.result(t() | nil)
  def read(store, name) do
    case Records.read(store, Keys.owner(name)) do
      {:ok, %{value: owner}} ->
        {:ok, %{epoch: owner["epoch"], tenant: owner["tenant"], node: owner["node"]}}

      absent_or_error ->
        absent_or_error
    end
  end

  @doc "Whether the stored agent is this tenant's. A record that cannot be decoded is nobody's."
  @spec of_tenant(Store.name(), String.t(), String.t()) :: Store.result(boolean())
  def of_tenant(store, name, tenant) do
    case read(store, name) do
      {:ok, %{tenant: ^tenant}} -> {:ok, true}
      {:error, %StoreError{reason: :backend} = error} -> {:error, error}
      _not_this_tenants -> {:ok, false}
    end
  end

  @spec check(Store.name(), String.t(), pos_integer()) :: :ok | {:error, StoreError.t()}
  def check(store, name, epoch) do
    case read(store, name) do
      {:ok, %{epoch: ^epoch}} -> :ok
      {:ok, _another} -> {:error, %StoreError{reason: :fenced}}
      {:error, error} -> {:error, error}
    end
  end

  @doc "Makes the calling process the owner, and returns its epoch, which is above `past_epoch`."
  @spec claim(Store.name(), String.t(), String.t() | nil, non_neg_integer()) ::
          Store.result(pos_integer())
  def claim(store, name, tenant, past_epoch) do
    key = Keys.owner(name)

    with {:ok, found} <- Records.read(store, key),
         :ok <- check_tenant(found, tenant) do
      epoch = max(past_epoch, if(found, do: found.value["epoch"], else: 0)) + 1
      record = record(epoch, tenant)
      version = found && found.version

      case Binaries.put_if(store, key, record, version) do
        {:ok, _version} -> check_conditions_hold(store, key, record, version, epoch)
        {:error, %StoreError{reason: :conflict}} -> claim(store, name, tenant, past_epoch)
        {:error, error} -> {:error, error}
      end
    end
  end

  @doc "Takes the epoch after that of an owner record, unless that record has changed."
  @spec succeed(Store.name(), String.t(), Records.t()) :: Store.result(pos_integer())
  def succeed(store, name, %{value: %{"epoch" => last, "tenant" => tenant}, version: version}) do
    with {:ok, _version} <-
           Binaries.put_if(store, Keys.owner(name), record(last + 1, tenant), version),
         do: {:ok, last + 1}
  end

  @doc "Checks that an owner record, or a journal of format 2, is this tenant's."
  @spec check_tenant(Records.t() | nil, String.t() | nil) :: :ok | {:error, StoreError.t()}
  def check_tenant(%{value: %{"tenant" => stored}}, tenant) when stored != tenant do
    detail = "the stored agent of that name is another tenant's"
    {:error, %StoreError{reason: :invalid, detail: detail}}
  end

  def check_tenant(_record, _tenant), do: :ok

  @doc "Returns the error for a store that durable agents cannot rely on."
  @spec unsuitable(String.t()) :: {:error, StoreError.t()}
  def unsuitable(why) do
    {:error, %StoreError{reason: :unsupported, detail: "durable: true is refused: #{why}"}}
  end

  defp record(epoch, tenant),
    do: Records.pack(%{epoch: epoch, tenant: tenant, node: Atom.to_string(node())})

  defp check_conditions_hold(store, key, record, old_version, epoch) do
    case Binaries.honours_conditions?(store, key, record, old_version) do
      {:ok, true} -> {:ok, epoch}
      {:ok, false} -> unsuitable("the store ignores the condition of a conditional write")
      {:error, error} -> {:error, error}
    end
  end
end
