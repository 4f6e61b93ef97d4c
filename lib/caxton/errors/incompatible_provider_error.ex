defmodule Caxton.IncompatibleProviderError do
  @moduledoc """
  A module was run on a runtime with a different plugin from the one it was compiled for.

  `expected` is the SHA-256 of the module's plugin, and `got` is that of the runtime's.
  """

  defexception [:expected, :got]

  @type t :: %__MODULE__{expected: String.t(), got: String.t()}

  @impl true
  def message(error) do
    "the module was made for the plugin #{error.expected}, and the runtime has #{error.got}"
  end
end
