defmodule Caxton.FIPA.AID do
  @moduledoc "An agent identifier. `params` has its `X-` slots, without that prefix. As a string, it is its name."

  @enforce_keys [:name]
  defstruct [:name, addresses: [], resolvers: [], params: %{}]

  @type t :: %__MODULE__{
          name: String.t(),
          addresses: [String.t()],
          resolvers: [t()],
          params: %{optional(String.t()) => String.t()}
        }

  defimpl String.Chars do
    def to_string(aid), do: aid.name
  end
end
