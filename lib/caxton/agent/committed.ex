defmodule Caxton.Agent.Committed do
  @moduledoc false
  # All that a turn can change, and that commits or rolls back as one. Times are Unix milliseconds.

  alias Caxton.Platform.Registry.{Capabilities, Groups}

  defstruct [:state, :pinned, timers: %{}, groups: %{}, metrics: %{}]

  @typedoc "`groups` has its topics and watches, and each capability with its description. Until `pinned` it stays put."
  @type t :: %__MODULE__{
          state: binary(),
          metrics: Caxton.Agent.Metrics.t(),
          pinned: integer() | nil,
          timers: %{optional(String.t()) => {due :: integer(), every :: pos_integer() | nil}},
          groups: %{optional(Groups.group()) => Capabilities.t() | nil}
        }

  @spec next_timer(t()) :: {String.t(), due :: integer()} | nil
  def next_timer(%{timers: timers}) when timers == %{}, do: nil

  def next_timer(core) do
    {name, {due, _every}} = Enum.min_by(core.timers, fn {name, {due, _every}} -> {due, name} end)
    {name, due}
  end

  @doc "For one whose option `:capabilities` has changed."
  @spec reoffer(t(), [Capabilities.t()], [Capabilities.t()]) :: t()
  def reoffer(core, same, same), do: core

  def reoffer(core, old, new) do
    [old, new] = for offered <- [old, new], do: Map.new(offered, &{{:capability, &1["name"]}, &1})
    %{core | groups: Map.merge(Map.drop(core.groups, Map.keys(old)), new)}
  end

  @doc "Uses up one ring, whether or not its turn commits. A timer that has fallen behind skips the rings that it missed."
  @spec ring(t(), String.t(), integer()) :: t()
  def ring(core, name, now) do
    case core.timers[name] do
      {_due, nil} ->
        %{core | timers: Map.delete(core.timers, name)}

      {due, every} ->
        put_in(core.timers[name], {due + every * (div(max(now - due, 0), every) + 1), every})
    end
  end
end
