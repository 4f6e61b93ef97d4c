defmodule Caxton.Testing do
  alias Caxton.{Codec, DeliveryError, Message, Native, Options, Template}
  alias Caxton.Agent.{Committed, Executor, FailedTurn, Spec, State, TaskLog}
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Delivery.Envelope
  alias Caxton.Sandbox.{Caps, Tools}
  alias Caxton.Testing.{Environment, Tasks}

  @stub_options [
    tools: [
      type: {:custom, Tools, :validate},
      default: %{},
      doc: "`name: fun` pairs. The agent may call all of them."
    ],
    fetch: [
      type: {:custom, Caxton.HTTP.Fetch.Policy, :validate},
      doc: "A policy for [`fetch`](fetch.md). Its `via:` can stand in for the network."
    ],
    ask: [
      type: {:fun, 1},
      doc:
        "Answers `ctx.ask`. It gets the message, and returns `{performative, content}` or " <>
          "`{:error, reason}`."
    ],
    store: [type: :name, doc: "A running `Caxton.Store`, for `ctx.store`."],
    find: [type: {:fun, 1}, doc: "Answers `ctx.find`. It gets the capability, and returns names."]
  ]

  @start_options Keyword.take(Spec.options(), ~w(source path module state env globals mobility)a)
  @name_option [name: [type: :string, default: "agent", doc: "The agent's name."]]
  @options @name_option ++ @stub_options ++ @start_options ++ Caps.options()

  @moduledoc """
  Runs an agent's turns in the test's own process, with no runtime, no platform and a clock that you
  move. The turns take the same steps as on a platform.

      iex> import Caxton.Testing
      iex> agent = start!(source: "export const onMessage = (msg, ctx) => ctx.state.last = msg.content * 2")
      iex> agent = turn(agent, content: 21)
      iex> agent.state
      %{"last" => 42}
      iex> assert_message(agent, performative: :inform, content: 42).receiver
      "test"

  Each function returns a new value, with these fields:

    * `state`, `timers` (names and the milliseconds left), `tasks`, `subscriptions` and `capabilities`, as
      last committed
    * `messages`, `logs` and `error`, from that step alone
    * `stopped?`, which is true after `ctx.stop()` or `stop/1`. The agent's `shutdown` runs in that
      step, and it takes no more turns

  ## Options

  #{Options.docs(@options)}
  """

  @derive {Inspect, except: [:private]}
  defstruct [
    :state,
    :error,
    :private,
    timers: %{},
    tasks: [],
    subscriptions: [],
    capabilities: [],
    messages: [],
    logs: [],
    stopped?: false
  ]

  @type t :: %__MODULE__{
          state: term(),
          timers: %{optional(String.t()) => non_neg_integer()},
          tasks: [map()],
          subscriptions: [String.t()],
          capabilities: [String.t()],
          messages: [Message.t()],
          logs: [String.t()],
          error: Exception.t() | nil,
          stopped?: boolean(),
          private: term()
        }

  @max_rings 100_000

  @doc "Compiles the agent and runs its `init`. Raises if either fails."
  @spec start!(keyword()) :: t()
  def start!(opts) do
    agent = opts |> new!() |> run({:event, :init}) |> run_tasks(0)
    if agent.error != nil and not agent.stopped?, do: raise(agent.error), else: agent
  end

  @doc """
  Runs a turn from `Caxton.History.failures/2` again.

  The turn gets its recorded message, state, caps, randomness, clock and results. The export is a
  map or JSON text. Give the code as for `start!/1`, and its `:env`, which is not exported.

  With the same code, the returned agent has the same `error`, because results and timers come in
  the order that they did. Only a turn's first thousand readings of the clock are recorded. After
  those, the clock moves only for timers.
  """
  @spec replay(map() | String.t(), keyword()) :: t()
  def replay(export, opts) do
    turn = FailedTurn.read!(parse(export))
    %{private: state} = agent = new!(opts ++ [name: turn.name, now: turn.now] ++ turn.caps)

    state = %{
      state
      | committed: %Committed{state: turn.state},
        environment: %{state.environment | replay: turn}
    }

    run(%{agent | private: state}, turn.job)
  end

  @doc """
  Runs one turn. The message's sender is `"test"` unless it has another.

  Raises if the agent has stopped.
  """
  @spec turn(t(), Message.fields()) :: t()
  def turn(%__MODULE__{stopped?: true, private: state}, _fields) do
    raise %DeliveryError{reason: :noproc, receiver: State.name(state)}
  end

  def turn(%__MODULE__{private: state} = agent, fields) do
    agent |> clear() |> run({:mail, envelope!(state, fields)}) |> run_tasks(0)
  end

  @doc """
  Moves the clock on, and runs each timer and each task that comes due on the way.

  `error` is that of the last timer which failed.
  """
  @spec advance(t(), non_neg_integer()) :: t()
  def advance(%__MODULE__{stopped?: true} = agent, _milliseconds), do: clear(agent)

  def advance(agent, milliseconds) when is_integer(milliseconds) and milliseconds >= 0 do
    ring_timers(clear(agent), agent.private.environment.now + milliseconds, 0)
  end

  @doc "Gives one of the agent's `tasks` a signal, and runs it until it waits or ends."
  @spec signal(t(), String.t(), String.t(), term()) :: t()
  def signal(%__MODULE__{private: state} = agent, task_id, name, value \\ nil) do
    change_tasks(
      agent,
      TaskLog.signal(state.committed.tasks, task_id, name, value, state.environment.now)
    )
  end

  @doc "Cancels one of the agent's `tasks`, which runs its `onTask`."
  @spec cancel_task(t(), String.t()) :: t()
  def cancel_task(%__MODULE__{private: state} = agent, task_id) do
    change_tasks(agent, TaskLog.cancel(state.committed.tasks, task_id, state.environment.now))
  end

  @doc "Stops the agent, which runs its `shutdown`."
  @spec stop(t()) :: t()
  def stop(agent), do: shut_down(clear(agent))

  @doc """
  Returns the first message that fits a `Caxton.Template`, and fails the test if none does.

  Given an agent from this module, it looks at the messages of its last step. Given only a template,
  and perhaps a timeout, it waits for a message to the test's own process from a real platform.
  """
  @spec assert_message(t() | Template.source(), Template.source() | timeout()) :: Message.t()
  def assert_message(agent_or_template, template_or_timeout \\ 1_000)

  def assert_message(%__MODULE__{} = agent, template) do
    case Enum.find(agent.messages, &Template.matches?(template, &1)) do
      nil -> fail(template, agent.messages, agent.error)
      message -> message
    end
  end

  def assert_message(template, timeout) do
    case Caxton.Agent.receive(template, timeout) do
      {:ok, message} ->
        message

      {:error, _timeout} ->
        {:messages, mailbox} = Process.info(self(), :messages)
        fail(template, for({:caxton, message} <- mailbox, do: message), nil)
    end
  end

  @spec fail(term(), [Message.t()], Exception.t() | nil) :: no_return()
  defp fail(template, messages, error) do
    lines =
      for message <- messages do
        "\n  #{message.performative} from #{message.sender} to #{inspect(message.receiver)}: " <>
          inspect(message.content)
      end

    failure = if error, do: "\nThe turn failed: #{Exception.message(error)}"

    text =
      "no message fits #{inspect(template)}. There were #{length(messages)}:#{lines}#{failure}"

    # A release has no ExUnit, so its error is not named at compile time.
    raise struct(Module.concat(ExUnit, AssertionError), message: text)
  end

  defp new!(given) do
    opts = Options.complete!(given, @options)
    now = opts.now || System.system_time(:millisecond)
    stubs = Map.take(opts, Keyword.keys(@stub_options))
    environment = struct!(%Environment{name: opts.name, now: now}, stubs)

    case Spec.standalone([name: opts.name] ++ Keyword.drop(given, Keyword.keys(@stub_options))) do
      {:ok, spec} ->
        caps = Caps.with_fetch(spec.caps, opts.fetch && true)
        %__MODULE__{private: State.new(%{spec | caps: caps}, environment)}

      {:error, error} ->
        raise error
    end
  end

  # What cannot be parsed is passed on, and `FailedTurn.read!/1` refuses it.
  defp parse(bytes) when is_binary(bytes) do
    with {:ok, {text, _id}} <- Native.read_source_slow(bytes),
         {:ok, export} <- Codec.from_json(text) do
      export
    end
  end

  defp parse(export), do: export

  defp envelope!(state, fields) do
    message = Environment.stamp(state.environment, message!(fields), sender(fields) || "test")
    message = %{message | receiver: State.name(state)}

    case Guest.encode(message, state.spec.caps.max_input) do
      {:ok, wire} -> %Envelope{head: message, wire: wire}
      {:error, error} -> raise ArgumentError, error.message
    end
  end

  defp message!(fields) do
    case Fields.merge(%Message{}, fields) do
      {:ok, message} -> message
      {:error, why} -> raise ArgumentError, why
    end
  end

  defp sender(%{sender: sender}), do: sender
  defp sender(%{"sender" => sender}), do: sender
  defp sender(fields), do: fields[:sender]

  defp clear(%__MODULE__{private: state} = agent) do
    show(agent, %{state | environment: Environment.clear(state.environment)})
  end

  defp ring_timers(%__MODULE__{stopped?: true} = agent, _until, _rings), do: agent

  defp ring_timers(_agent, _until, @max_rings) do
    raise "the agent's timers rang #{@max_rings} times in one advance"
  end

  defp ring_timers(%__MODULE__{private: state} = agent, until, rings) do
    {_name, timer_due} = timer = Committed.next_timer(state.committed) || {nil, :never}

    case {timer, Tasks.next(state)} do
      {_timer, {due, _task}} when due <= until and due < timer_due ->
        agent
        |> set_clock(max(due, state.environment.now))
        |> run_tasks(0)
        |> ring_timers(until, rings + 1)

      {{name, due}, _task} when due <= until ->
        agent
        |> set_clock(due)
        |> run({:timer, name, due})
        |> run_tasks(0)
        |> ring_timers(until, rings + 1)

      _none_due ->
        set_clock(agent, until)
    end
  end

  defp change_tasks(_agent, {:error, :not_found}),
    do: raise(ArgumentError, "the agent has no such task")

  defp change_tasks(_agent, {:error, why}), do: raise(ArgumentError, why)

  defp change_tasks(agent, {:ok, tasks}),
    do: put_in(agent.private.committed.tasks, tasks) |> clear() |> run_tasks(0)

  # Runs the tasks that are due, and `onTask` for each that ends.
  defp run_tasks(%__MODULE__{stopped?: true} = agent, _runs), do: agent

  defp run_tasks(_agent, @max_rings),
    do: raise("the agent's tasks ran #{@max_rings} times in one step")

  defp run_tasks(%__MODULE__{private: %State{environment: %{now: now}} = state} = agent, runs) do
    case Tasks.next(state) do
      {_due, %TaskLog{status: {:ended, _outcome}} = task} ->
        agent |> hand_in(task) |> run_tasks(runs + 1)

      {due, task} when due <= now ->
        agent |> show(Tasks.run(state, task)) |> run_tasks(runs + 1)

      _none_due ->
        agent
    end
  end

  defp hand_in(%__MODULE__{private: state} = agent, task) do
    stamped = Environment.stamp(state.environment, %Message{receiver: State.name(state)}, "ams")
    {message, wire} = TaskLog.notice(task, stamped, state.spec.caps.max_input)
    agent = update_in(agent.private.committed.tasks, &Map.delete(&1, task.id))
    run(agent, {:mail, %Envelope{head: message, wire: wire}})
  end

  defp set_clock(%__MODULE__{private: state} = agent, now) do
    show(agent, put_in(state.environment.now, now))
  end

  defp run(agent, job) do
    case Executor.run(agent.private, job) do
      {:stop, state} -> agent |> show(state) |> shut_down()
      {_outcome, state} -> show(agent, state)
    end
  end

  defp shut_down(%__MODULE__{stopped?: true} = agent), do: agent

  defp shut_down(agent) do
    agent = %{agent | stopped?: true}
    if State.exports?(agent.private, "shutdown"), do: run(agent, {:event, :shutdown}), else: agent
  end

  # Fills the public fields from the agent's state.
  defp show(agent, %State{committed: committed, environment: environment} = state) do
    %{
      agent
      | private: state,
        state: Codec.decode!(committed.state),
        timers:
          Map.new(committed.timers, fn {name, {due, _every}} -> {name, due - environment.now} end),
        tasks: TaskLog.summaries(committed.tasks),
        subscriptions: Enum.sort(for {{:topic, topic}, _data} <- committed.groups, do: topic),
        capabilities: Enum.sort(for {{:capability, name}, _data} <- committed.groups, do: name),
        messages: environment.messages,
        logs: environment.logs,
        error: environment.error
    }
  end
end
