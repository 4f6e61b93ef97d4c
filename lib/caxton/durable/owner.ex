defmodule Caxton.Durable.Owner do
  @moduledoc false
  # The record that says which process may write for a durable agent.
  #
  # Each process that starts the agent takes the next epoch, which fences off the one before it.

  alias Caxton.{Store, StoreError}
  alias Caxton.Durable.Records
  alias Caxton.Store.Binaries

  @type t :: %{epoch: pos_integer(), tenant: String.t() | nil, node: String.t()}

  @doc "Returns nil if no durable agent is stored under this name."
  @spec read(Store.name(), String.t()) :: Store.result(t() | nil)
  def read(store, name) do
    case Records.read(store, key(name)) do
      {:ok, {record, _version}} ->
        {:ok, %{epoch: record["epoch"], tenant: record["tenant"], node: record["node"]}}

      absent_or_error ->
        absent_or_error
    end
  end

  @doc "Makes the calling process the owner, and returns its epoch."
  @spec claim(Store.name(), String.t(), String.t() | nil) :: Store.result(pos_integer())
  def claim(store, name, tenant) do
    with {:ok, found} <- Records.read(store, key(name)),
         {:ok, epoch, version} <- next_epoch(found, tenant) do
      record = Records.pack(%{epoch: epoch, tenant: tenant, node: Atom.to_string(node())})

      case Binaries.put_if(store, key(name), record, version) do
        {:ok, _version} -> check_conditions_hold(store, key(name), record, version, epoch)
        {:error, %StoreError{reason: :conflict}} -> claim(store, name, tenant)
        {:error, error} -> {:error, error}
      end
    end
  end

  @doc "Returns the error for a store that durable agents cannot rely on."
  @spec unsuitable(String.t()) :: {:error, StoreError.t()}
  def unsuitable(why) do
    {:error, %StoreError{reason: :unsupported, detail: "durable: true is refused: #{why}"}}
  end

  defp next_epoch(nil, _tenant), do: {:ok, 1, nil}

  defp next_epoch({%{"epoch" => epoch, "tenant" => tenant}, version}, tenant) do
    {:ok, epoch + 1, version}
  end

  defp next_epoch(_found, _tenant) do
    detail = "the stored agent of that name is another tenant's"
    {:error, %StoreError{reason: :invalid, detail: detail}}
  end

  # Only a store that ignores conditions lets the same conditional write through a second time.
  defp check_conditions_hold(store, key, record, old_version, epoch) do
    case Binaries.put_if(store, key, record, old_version) do
      {:error, %StoreError{reason: :conflict}} -> {:ok, epoch}
      {:ok, _version} -> unsuitable("the store ignores the condition of a conditional write")
      {:error, error} -> {:error, error}
    end
  end

  defp key(name), do: Records.key(name, "owner")
end
