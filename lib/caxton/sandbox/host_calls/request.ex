defmodule Caxton.Sandbox.HostCalls.Request do
  @moduledoc false
  # One thing that a guest has asked of the host.

  @enforce_keys [:id, :size, :kind, :body]
  defstruct @enforce_keys

  @typedoc "`size` is the request's bytes on the wire."
  @type t :: %__MODULE__{
          id: integer(),
          size: pos_integer(),
          kind: :store_write | :store_read | :other,
          body: list()
        }

  @store_writes ~w(store storeIf batchStore delete)

  @doc "Reads requests as the NIF gives them. One with no id cannot be answered, and is left out."
  @spec parse([{pos_integer(), term()}]) :: [t()]
  def parse(requests) do
    for {size, [id | body]} when is_integer(id) <- requests do
      %__MODULE__{id: id, size: size, kind: kind(body), body: body}
    end
  end

  @spec store?(t()) :: boolean()
  def store?(request), do: request.kind != :other

  defp kind(["store", operation | _args]) when operation in @store_writes, do: :store_write
  defp kind(["store" | _rest]), do: :store_read
  defp kind(_body), do: :other
end
