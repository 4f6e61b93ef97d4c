defmodule Caxton.FIPA.AID do
  @moduledoc """
  A FIPA agent identifier. `params` has its `X-` slots, without that prefix. `to_string/1` returns
  its name.
  """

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
