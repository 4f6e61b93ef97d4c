defmodule Caxton.Platform.Flags do
  @moduledoc false
  # Small facts about a platform on this node, which any of its processes may set and read.
  #
  # A row of the table `flags` is `{name, value}`.

  alias Caxton.Platform.Config

  @spec put(Config.t(), atom(), term()) :: :ok
  def put(platform, name, value) do
    if get(platform, name) != value, do: :ets.insert(platform.tables.flags, {name, value})
    :ok
  end

  @spec get(Config.t(), atom()) :: term()
  def get(platform, name) do
    case :ets.lookup(platform.tables.flags, name) do
      [{_name, value}] -> value
      [] -> nil
    end
  end
end
