defmodule Caxton.StoreError do
  @moduledoc """
  A store operation failed.

  | `reason` | Cause |
  |---|---|
  | `:backend` | The backend is down, full or failing |
  | `:conflict` | A conditional write found another version |
  | `:damaged` | What is stored cannot be read |
  | `:fenced` | Another process has taken over the durable agent |
  | `:invalid` | The key or the value is not valid |
  | `:quota_exceeded` | The agent's tenant has reached its `max_store_bytes` |
  | `:unsupported` | The store does not support the operation |
  """

  defexception [:reason, :detail]

  @type t :: %__MODULE__{
          reason:
            :backend | :conflict | :damaged | :fenced | :invalid | :quota_exceeded | :unsupported,
          detail: String.t() | nil
        }

  @impl true
  def message(%{reason: :backend, detail: detail}), do: "the store failed: #{detail}"
  def message(%{reason: :conflict}), do: "conflict: the key has another version"
  def message(%{reason: :fenced}), do: "another process has taken over this durable agent"
  def message(%{reason: reason, detail: nil}), do: "#{reason}: the store cannot do that"
  def message(%{reason: reason, detail: detail}), do: "#{reason}: #{detail}"
end
