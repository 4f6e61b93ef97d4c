defmodule Caxton.Agent.Job do
  @moduledoc false
  # What a turn is run for. A `:task` is a run of a task, which is no turn but is reported as one.

  alias Caxton.Codec
  alias Caxton.Platform.Delivery.Envelope

  @type t ::
          {:mail, Envelope.t()}
          | {:timer, name :: String.t(), due :: integer()}
          | {:hook, export :: String.t(), argument :: String.t()}
          | {:event, :init | :migrate | :shutdown}
          | {:task, id :: String.t(), input :: binary()}

  @doc "Returns the job as the guest's engine reads it."
  @spec to_input(t()) :: binary() | [binary()]
  def to_input({:mail, envelope}), do: envelope.wire
  def to_input({:timer, name, _due}), do: Codec.encode!(%{name: :timer, argument: name})
  def to_input({:hook, name, argument}), do: Codec.encode!(%{name: name, argument: argument})
  def to_input({:task, _id, input}), do: input
  def to_input({:event, event}), do: Codec.encode!(%{name: event})

  @doc "Undoes `to_input/1`, for a replay."
  @spec from_input(binary(), asked? :: boolean()) :: t()
  def from_input(input, asked?) do
    case Codec.decode!(input) do
      %{"name" => "timer", "argument" => name} -> {:timer, name, 0}
      %{"name" => name, "argument" => argument} -> {:hook, name, argument}
      %{"name" => "init"} -> {:event, :init}
      %{"name" => "migrate"} -> {:event, :migrate}
      %{"name" => "shutdown"} -> {:event, :shutdown}
      _message_fields -> {:mail, Envelope.from_wire(input, asked?)}
    end
  end

  @doc "Returns the `cause` that telemetry reports."
  @spec cause(t()) :: :message | :timer | :hook | :task | :init | :migrate | :shutdown
  def cause({:mail, _envelope}), do: :message
  def cause({:timer, _name, _due}), do: :timer
  def cause({:hook, _name, _argument}), do: :hook
  def cause({:task, _id, _input}), do: :task
  def cause({:event, event}), do: event

  @doc "Whether a durable agent has this job in its store, so that it outlives the process."
  @spec stored?(t()) :: boolean()
  def stored?({:mail, _envelope}), do: true
  def stored?({:timer, _name, _due}), do: true
  def stored?(_job), do: false
end
