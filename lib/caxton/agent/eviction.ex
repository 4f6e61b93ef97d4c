defmodule Caxton.Agent.Eviction do
  @moduledoc false
  # Puts agents to sleep before their time when the node is near `max_total_memory`, the longest idle
  # first.

  alias Caxton.Native
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.Groups

  # The shares of the bound above which it begins, and down to which it goes.
  @high 0.8
  @low 0.7

  @spec run(Config.t()) :: :ok
  def run(platform) do
    awake = Groups.members(platform, {:sleeper, :all})
    {used, bound} = Native.total_memory()
    for pid <- choose(awake, used, bound), do: send(pid, :sleep_if_idle)
    :ok
  end

  @doc "Returns those that are to sleep. `used` is the memory of all else that counts."
  @spec choose(
          [{pid(), String.t(), {since :: integer(), bytes :: integer()}}],
          integer(),
          integer()
        ) ::
          [pid()]
  def choose(awake, used, bound) do
    total = Enum.reduce(awake, used, fn {_pid, _name, {_since, bytes}}, sum -> sum + bytes end)
    if total > @high * bound, do: awake |> List.keysort(2) |> take(total - @low * bound), else: []
  end

  defp take([{pid, _name, {_since, bytes}} | rest], excess) when excess > 0,
    do: [pid | take(rest, excess - bytes)]

  defp take(_awake, _excess), do: []
end
