defmodule Caxton.Testing do
  require Caxton.Platform.Registry.Entry, as: Entry

  alias Caxton.{Codec, Message, Native, Options, Template}
  alias Caxton.Agent.{Committed, Failure, Spec, Turn}
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Delivery.Address
  alias Caxton.Sandbox.{Call, Caps, Tools}
  alias Caxton.Store.Guests

  @options [
             name: [type: :string, default: "agent", doc: "The agent's name."],
             tools: [
               type: {:custom, Tools, :validate},
               default: %{},
               doc: "`name: fun`, all of which it may call."
             ],
             ask: [
               type: {:fun, 1},
               doc:
                 "Answers `ctx.ask`. Gets the message, and gives `{performative, content}` or `{:error, reason}`."
             ],
             store: [type: :name, doc: "A running `Caxton.Store`, for `ctx.store`."],
             find: [
               type: {:fun, 1},
               doc: "Answers `ctx.find`. Gets the capability, and gives names."
             ]
           ] ++
             Keyword.take(Spec.options(), [
               :source,
               :path,
               :module,
               :state,
               :env,
               :globals,
               :mobility
             ]) ++
             Caps.options()

  @moduledoc """
  Runs an agent's turns in the test's own process, with no runtime, no platform and a clock that you move.

      iex> import Caxton.Testing
      iex> agent = start!(source: "export const onMessage = (msg, ctx) => ctx.state.last = msg.content * 2")
      iex> agent = turn(agent, content: 21)
      iex> agent.state
      %{"last" => 42}
      iex> assert_message(agent, performative: :inform, content: 42).receiver
      "test"

  Each function gives a new value, with these fields:

    * `state`, `timers` (names and the milliseconds left), `subscriptions` and `capabilities`, as last committed
    * `messages`, `logs` and `error`, from that step alone
    * `stopped?`, after `ctx.stop()` or `stop/1`. Its `shutdown` runs in that step, and it takes no more turns

  ## Options

  #{Options.docs(@options)}
  """

  @derive {Inspect, except: [:private]}
  defstruct [
    :state,
    :error,
    :private,
    timers: %{},
    subscriptions: [],
    capabilities: [],
    messages: [],
    logs: [],
    stopped?: false
  ]

  @type t :: %__MODULE__{
          state: term(),
          timers: %{optional(String.t()) => non_neg_integer()},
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
  def start!(given) do
    agent = run(new!(given), {:event, :init})
    if agent.error && not agent.stopped?, do: raise(agent.error), else: agent
  end

  @doc """
  Runs a turn from `Caxton.History.failures/2` again, with its message, state, caps, randomness, clock and results. The
  export is a map or JSON text. Give the code as for `start!/1`, and its `:env`, which is not exported.

  With the same code, the agent that this gives has the same `error`: results and timers come in the order that they did.
  Only a turn's first thousand readings of the clock are recorded, and after those it moves only for timers.
  """
  @spec replay(map() | String.t(), keyword()) :: t()
  def replay(export, opts) do
    turn = Failure.read!(if(is_binary(export), do: parse(export), else: export))
    %{private: private} = agent = new!(opts ++ [name: turn.name, now: turn.now] ++ turn.caps)

    caps = %{
      private.spec.caps
      | seed: turn.seed,
        now: if(turn.clock == [], do: turn.now, else: turn.clock)
    }

    run(put_in(agent.private.core.state, turn.state), turn.job, caps, turn.playback)
  end

  @doc "Runs one turn. The message's sender is `\"test\"` unless it has another. Raises if the agent has stopped."
  @spec turn(t(), Message.fields()) :: t()
  def turn(%{stopped?: true} = agent, _fields),
    do: raise(%Caxton.DeliveryError{reason: :noproc, receiver: Spec.name(agent.private.spec)})

  def turn(%{private: %{spec: spec, now: now}} = agent, fields) do
    message =
      with {:ok, message} <- Fields.merge(%Message{}, fields) do
        message
      else
        {:error, why} -> raise ArgumentError, why
      end

    message = %{stamp(message, sender(fields) || "test", now) | receiver: Spec.name(spec)}

    case Guest.encode(message, spec.caps.max_input) do
      {:ok, wire} -> agent |> clear() |> run({:mail, {message, wire, false}})
      {:error, error} -> raise ArgumentError, error.message
    end
  end

  @doc "Moves the clock on, and runs each timer that comes due on the way. `error` is that of the last which failed."
  @spec advance(t(), non_neg_integer()) :: t()
  def advance(%{stopped?: true} = agent, _milliseconds), do: clear(agent)

  def advance(agent, milliseconds) when is_integer(milliseconds) and milliseconds >= 0,
    do: ring(clear(agent), agent.private.now + milliseconds, 0)

  @doc "Stops the agent, which runs its `shutdown`."
  @spec stop(t()) :: t()
  def stop(agent), do: shut_down(clear(agent))

  @doc """
  Gives the first message that fits a `Caxton.Template`, and fails the test if none does.

  Given an agent from this module, it looks at the messages of its last step. Given only a template, and perhaps a
  timeout, it waits for a message to the test's own process from a real platform.
  """
  @spec assert_message(t() | Template.source(), Template.source() | timeout()) :: Message.t()
  def assert_message(agent_or_template, template_or_timeout \\ 1_000)

  def assert_message(%__MODULE__{} = agent, template) do
    Enum.find(agent.messages, &Template.matches?(template, &1)) ||
      fail(template, agent.messages, agent.error)
  end

  def assert_message(template, timeout) do
    case Caxton.Agent.receive(template, timeout) do
      {:ok, message} ->
        message

      {:error, _timeout} ->
        fail(
          template,
          for({:caxton, message} <- elem(Process.info(self(), :messages), 1), do: message),
          nil
        )
    end
  end

  @spec fail(term(), [Message.t()], Exception.t() | nil) :: no_return()
  defp fail(template, messages, error) do
    seen =
      Enum.map_join(
        messages,
        &"\n  #{&1.performative} from #{&1.sender} to #{inspect(&1.receiver)}: #{inspect(&1.content)}"
      )

    failed = if error, do: "\nThe turn failed: #{Exception.message(error)}"
    # ExUnit is not there in a release, so it is not named at compile time.
    raise struct(Module.concat(ExUnit, AssertionError),
            message:
              "no message fits #{inspect(template)}. There were #{length(messages)}:#{seen}#{failed}"
          )
  end

  defp new!(given) do
    opts = Options.complete!(given, @options)

    all =
      Map.merge(opts, %{
        platform: nil,
        tools: [],
        capabilities: [],
        max_mailbox_bytes: nil,
        tenant: nil,
        durable: false
      })

    with {:ok, spec} <- Spec.build(given, all, Entry.entry(name: opts.name), %Caps{}),
         now = opts.now || System.system_time(:millisecond),
         private = %{
           spec: spec,
           opts: opts,
           core: %Committed{state: spec.state},
           code: {spec.module, nil},
           now: now,
           usage: nil
         } do
      %__MODULE__{private: private}
    else
      {:error, error} -> raise error
    end
  end

  defp parse(bytes) do
    with {:ok, {text, _id}} <- Native.read_source_slow(bytes),
         {:ok, export} <- Codec.from_json(text),
         do: export
  end

  defp sender(%{sender: sender}), do: sender
  defp sender(%{"sender" => sender}), do: sender
  defp sender(fields), do: fields[:sender]

  defp clear(agent), do: %{agent | messages: [], logs: [], error: nil}

  defp ring(_agent, _until, @max_rings),
    do: raise("the agent's timers rang #{@max_rings} times in one advance")

  defp ring(%{private: private} = agent, until, rings) do
    case Committed.next_timer(private.core) do
      _any when agent.stopped? ->
        agent

      {name, due} when due <= until ->
        %{agent | private: %{private | now: due, core: Committed.ring(private.core, name, due)}}
        |> run({:timer, name, due})
        |> ring(until, rings + 1)

      _later ->
        show(put_in(agent.private.now, until))
    end
  end

  defp run(%{private: private} = agent, job),
    do: run(agent, job, %{private.spec.caps | now: private.now}, &serve(private, &1, &2))

  defp run(
         %{
           private: %{spec: spec, core: core, code: {module, _globals} = code, now: now} = private
         } = agent,
         job,
         caps,
         serve
       ) do
    call = Turn.call(%{spec | caps: caps}, code, core, job, serve)

    result = Call.run(call)
    logs = Enum.map(elem(result, 2).logs, &elem(&1, 1))

    with {:ok, {state, effects, globals}, usage} <- result,
         {:ok, turn} <- Turn.conclude(spec, core, job, state, effects, now) do
      private = %{private | core: turn.core, code: {module, globals}, usage: usage}
      agent = record(%{agent | private: private}, turn.sends, logs)
      if turn.stop?, do: shut_down(agent), else: agent
    else
      failed ->
        with error <- elem(failed, 1),
             do: record(%{agent | error: error}, Turn.failure(job, error), logs)
    end
  end

  defp shut_down(%{stopped?: true} = agent), do: agent

  defp shut_down(%{private: %{code: {module, _globals}}} = agent) do
    agent = %{agent | stopped?: true}
    if "shutdown" in module.exports, do: run(agent, {:event, :shutdown}), else: agent
  end

  defp record(%{private: private} = agent, sends, logs) do
    messages =
      for {addresses, message, _role} <- sends,
          address <- Enum.uniq(addresses),
          do: outgoing(private, message, address)

    show(%{agent | messages: agent.messages ++ messages, logs: agent.logs ++ logs})
  end

  defp outgoing(private, message, address) do
    message = %{stamp(message, Spec.name(private.spec), private.now) | receiver: address}

    with {:topic, topic} <- address do
      put_in(message.params["topic"], topic)
    else
      _ -> message
    end
  end

  defp show(%{private: %{core: core, now: now}} = agent) do
    %{
      agent
      | state: Codec.decode!(core.state),
        timers: Map.new(core.timers, fn {name, {due, _every}} -> {name, due - now} end),
        subscriptions: Enum.sort(for {{:topic, topic}, _} <- core.groups, do: topic),
        capabilities: Enum.sort(for {{:capability, name}, _} <- core.groups, do: name)
    }
  end

  defp stamp(message, sender, now),
    do: %{
      message
      | id: Native.uuid(),
        sender: sender,
        timestamp: DateTime.from_unix!(now, :millisecond)
    }

  defp serve(%{opts: %{ask: ask}} = private, ["ask", to, fields, _opts], _job) when ask != nil do
    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         message = outgoing(private, message, with([one] <- addresses, do: one)),
         {performative, content} when performative != :error <- ask.(message) do
      {:ok,
       message
       |> Message.reply(performative, content)
       |> stamp(if(is_binary(to), do: to, else: "test"), private.now)
       |> Guest.fields()}
    else
      {:error, reason} when is_atom(reason) -> {:error, reason, Atom.to_string(reason)}
      {:error, why} -> {:error, :invalid_message, "invalid_message: #{why}"}
    end
  end

  defp serve(%{opts: %{find: find}}, ["find", capability], _job),
    do: {:ok, if(find, do: find.(capability), else: [])}

  defp serve(private, ["tool" | _] = request, job) do
    Tools.serve(private.opts.tools, request, job, %{
      agent: private.opts.name,
      tenant: nil,
      idempotency_key: Native.uuid()
    })
  end

  defp serve(%{opts: %{store: store} = opts} = private, ["store" | request], _job)
       when store != nil,
       do:
         Guests.serve(store, Guests.prefix(nil, opts.name), request, private.spec.caps.max_input)

  defp serve(_private, [operation | _], _job) do
    {:error, :unavailable,
     "Caxton.Testing answers tools and find, and ask and store given those options; #{Options.show(operation)} needs a platform"}
  end
end
