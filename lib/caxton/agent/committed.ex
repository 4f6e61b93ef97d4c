defmodule Caxton.Agent.Committed do
  @moduledoc false
  # All that a turn can change. It commits or rolls back as one. Times are Unix milliseconds.

  alias Caxton.Agent.{TaskLog, Timers}
  alias Caxton.Platform.Registry.{Capabilities, Groups}

  defstruct [:state, :pinned_until, timers: %{}, groups: %{}, metrics: %{}, tasks: %{}]

  @typedoc """
  `state` is the guest's own, encoded. `groups` has its topics and watches, and each capability with
  its description. Until `pinned_until` it refuses to be moved or cloned.
  """
  @type t :: %__MODULE__{
          state: binary(),
          pinned_until: integer() | nil,
          timers: %{optional(String.t()) => Timers.t()},
          groups: %{optional(Groups.group()) => Capabilities.t() | nil},
          metrics: Caxton.Agent.Metrics.t(),
          tasks: TaskLog.all()
        }

  @doc "Returns the timer that is due first."
  @spec next_timer(t()) :: {String.t(), due :: integer()} | nil
  def next_timer(%__MODULE__{timers: timers}) when timers == %{}, do: nil

  def next_timer(%__MODULE__{timers: timers}) do
    {name, {due, _every}} = Enum.min_by(timers, fn {name, {due, _every}} -> {due, name} end)
    {name, due}
  end

  @doc """
  Uses up the ring of a timer that was due at `due`.

  A repeating timer that has fallen behind skips the rings that it missed. A timer that has been set
  anew meanwhile is left alone.
  """
  @spec ring(t(), String.t(), integer(), integer()) :: t()
  def ring(committed, name, due, now) do
    case committed.timers do
      %{^name => {^due, _repeat} = timer} ->
        case Timers.after_ring(timer, now) do
          nil -> %{committed | timers: Map.delete(committed.timers, name)}
          next -> put_in(committed.timers[name], next)
        end

      %{} ->
        committed
    end
  end

  @doc "Replaces the capabilities that came from the option `:capabilities`, when that has changed."
  @spec replace_offered(t(), [Capabilities.t()], [Capabilities.t()]) :: t()
  def replace_offered(committed, same, same), do: committed

  def replace_offered(committed, old, new) do
    kept = Map.drop(committed.groups, Map.keys(as_groups(old)))
    %{committed | groups: Map.merge(kept, as_groups(new))}
  end

  defp as_groups(capabilities), do: Map.new(capabilities, &{{:capability, &1["name"]}, &1})
end
