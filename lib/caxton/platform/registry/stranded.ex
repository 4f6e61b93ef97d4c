defmodule Caxton.Platform.Registry.Stranded do
  @moduledoc false
  # The agents that should be running on this node and have failed to start.
  #
  # A row of the table `stranded` is `{name, error}`.

  alias Caxton.Platform.Config

  @spec put(Config.t(), String.t(), Exception.t()) :: true
  def put(platform, name, error), do: :ets.insert(platform.tables.stranded, {name, error})

  @spec delete(Config.t(), String.t()) :: true
  def delete(platform, name), do: :ets.delete(platform.tables.stranded, name)

  @spec member?(Config.t(), String.t()) :: boolean()
  def member?(platform, name), do: :ets.member(platform.tables.stranded, name)

  @spec all(Config.t()) :: %{String.t() => Exception.t()}
  def all(platform), do: Map.new(:ets.tab2list(platform.tables.stranded))
end
