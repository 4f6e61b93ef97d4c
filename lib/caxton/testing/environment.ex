defmodule Caxton.Testing.Environment do
  @moduledoc false
  # The environment of an agent under `Caxton.Testing`: a clock that the test moves, stubs for the
  # guest's host calls, and lists of what its turns sent and logged.

  @behaviour Caxton.Agent.Environment

  import Caxton.HTTP.Fetch, only: [is_fetch: 1]

  alias Caxton.{Message, Native, Options}
  alias Caxton.Agent.{Execution, FailedTurn, Spec, State}
  alias Caxton.HTTP.Fetch
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Delivery.{Address, Outgoing}
  alias Caxton.Sandbox.Tools
  alias Caxton.Store.Guests

  defstruct [
    :name,
    :now,
    :ask,
    :fetch,
    :find,
    :store,
    :replay,
    :error,
    :usage,
    tools: %{},
    messages: [],
    logs: []
  ]

  @typedoc "With `replay`, the next turn gets its clock, randomness and results from that record."
  @type t :: %__MODULE__{
          name: String.t(),
          now: integer(),
          fetch: Fetch.Policy.t() | nil,
          tools: Tools.t(),
          ask: (Message.t() -> {term(), term()}) | nil,
          find: (String.t() -> [String.t()]) | nil,
          store: atom() | nil,
          replay: FailedTurn.replay() | nil,
          messages: [Message.t()],
          logs: [String.t()],
          error: Exception.t() | nil,
          usage: Caxton.Sandbox.Call.usage() | nil
        }

  @doc "Forgets what the last step sent and logged."
  @spec clear(t()) :: t()
  def clear(environment), do: %{environment | messages: [], logs: [], error: nil}

  @doc "Sets the fields of a message that a platform would."
  @spec stamp(t(), Message.t(), String.t()) :: Message.t()
  def stamp(environment, message, sender) do
    timestamp = DateTime.from_unix!(environment.now, :millisecond)
    %{message | id: Native.uuid(), sender: sender, timestamp: timestamp}
  end

  @impl true
  def now(environment), do: environment.now

  @impl true
  def prepare(
        %State{environment: %{replay: nil} = environment},
        %Execution{call: call} = execution
      ) do
    fetch = Fetch.grant(environment.fetch, environment.name, nil)

    task = task_id(execution.job)

    serve = fn
      request, host_call when is_fetch(request) ->
        Fetch.serve(fetch, request, host_call)

      request, host_call ->
        serve(environment, call.caps, request, Map.put(host_call, :key, key(task, host_call)))
    end

    %{execution | call: %{call | caps: %{call.caps | now: environment.now}, serve: serve}}
  end

  def prepare(%State{environment: %{replay: replay}} = state, %Execution{call: call} = execution) do
    clock = if replay.clock == [], do: replay.now, else: replay.clock
    caps = %{call.caps | seed: replay.seed, now: clock, fetch: replay.fetch}
    context = Spec.context(state.spec, replay.attempt)
    %{execution | call: %{call | caps: caps, context: context, serve: replay.playback}}
  end

  @impl true
  def before_wait(state, _execution), do: {:ok, state}

  @impl true
  def postpone(_state, _execution, _error), do: :give_up

  @impl true
  def save(state, _execution, turn), do: {:ok, state, turn.sends}

  @impl true
  def report(%State{environment: environment} = state, execution, error) do
    usage = Execution.usage(execution)
    logs = environment.logs ++ for({_level, line} <- usage.logs, do: line)
    error = error || environment.error
    %{state | environment: %{environment | usage: usage, logs: logs, error: error, replay: nil}}
  end

  @impl true
  def publish(%State{environment: environment} = state, _turn, sends) do
    messages =
      for %Outgoing{to: addresses, message: message} <- sends, address <- Enum.uniq(addresses) do
        address(environment, message, address)
      end

    put_in(state.environment.messages, environment.messages ++ messages)
  end

  defp address(environment, message, address) do
    message = %{stamp(environment, message, environment.name) | receiver: address}

    case address do
      {:topic, topic} -> put_in(message.params["topic"], topic)
      _other -> message
    end
  end

  defp serve(%{ask: ask} = environment, _caps, ["ask", to, fields, _opts], _host_call)
       when ask != nil do
    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         question = address(environment, message, one_or_many(addresses)),
         {performative, content} when performative != :error <- ask.(question) do
      reply = Message.reply(question, performative, content)
      {:ok, Guest.fields(stamp(environment, reply, if(is_binary(to), do: to, else: "test")))}
    else
      {:error, reason} when is_atom(reason) -> {:error, reason, Atom.to_string(reason)}
      {:error, why} -> {:error, :invalid_message, "invalid_message: #{why}"}
    end
  end

  defp serve(%{find: nil}, _caps, ["find", _capability], _host_call), do: {:ok, []}
  defp serve(%{find: find}, _caps, ["find", capability], _host_call), do: {:ok, find.(capability)}

  defp serve(environment, _caps, ["tool" | _] = request, host_call) do
    caller = %{agent: environment.name, tenant: nil, idempotency_key: host_call.key}
    Tools.serve(environment.tools, request, host_call, caller)
  end

  defp serve(%{store: store, name: name}, caps, ["store" | request], _host_call)
       when store != nil do
    Guests.serve(store, Guests.prefix(nil, name), request, caps.max_input)
  end

  defp serve(_environment, _caps, [operation | _], _host_call) do
    {:error, :unavailable,
     "#{Options.show(operation)} needs a platform. Caxton.Testing answers tools and find, " <>
       "and also ask and store if it is given those options"}
  end

  defp task_id({:task, id, _input}), do: id
  defp task_id(_turn), do: nil

  defp key(id, %{step: step}), do: "#{id} #{step}"
  defp key(_no_task, _host_call), do: Native.uuid()

  defp one_or_many([address]), do: address
  defp one_or_many(addresses), do: addresses
end
