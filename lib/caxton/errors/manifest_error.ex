defmodule Caxton.ManifestError do
  @moduledoc """
  A manifest is invalid.

  `errors` pairs the path of each wrong field, such as `"resources.cpu"`, with what is wrong.
  """

  defexception [:errors]

  @type t :: %__MODULE__{errors: [{String.t(), String.t()}]}

  @impl true
  def message(error) do
    "the manifest is invalid: " <> Enum.map_join(error.errors, "; ", &describe/1)
  end

  defp describe({"", problem}), do: "it #{problem}"
  defp describe({path, problem}), do: "#{inspect(path)} #{problem}"
end
