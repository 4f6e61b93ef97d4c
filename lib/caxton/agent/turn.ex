defmodule Caxton.Agent.Turn do
  @moduledoc false
  # A turn as a function: from a core and a job to a new core and the messages to send. It touches no platform.

  alias Caxton.{Codec, Message, Options, RuntimeError}
  alias Caxton.Agent.{Committed, Metrics, Spec}
  alias Caxton.Message.{Complaint, Fields}
  alias Caxton.Platform.Delivery.{Address, Router}
  alias Caxton.Platform.Registry.{Capabilities, Names}
  alias Caxton.Sandbox.{Call, HostCalls, Playback}

  defstruct [:core, :job, :now, :spec, sends: [], wishes: [], measured: [], stop?: false]

  @type job ::
          {:mail, Router.envelope()}
          | {:timer, String.t(), due :: integer()}
          | {:event, :init | :migrate | :shutdown}
          | {:hook, String.t(), String.t()}
  @type code :: {Caxton.Module.t(), globals :: reference() | nil}
  @type send :: {[Address.local()], Message.t(), Router.role()}
  @type wish ::
          {:move, node :: String.t()} | {:clone, name :: String.t(), node :: String.t() | nil}
  @type t :: %__MODULE__{
          core: Committed.t(),
          job: job(),
          now: integer(),
          spec: Spec.t(),
          sends: [send()],
          wishes: [wish()],
          measured: [{Metrics.kind(), String.t(), number()}],
          stop?: boolean()
        }

  @max_timers 1_000
  @max_groups 1_000
  @max_capabilities 100
  @max_clones 16
  @longest_pin 60_000
  @longest_timer 10 * 366 * 86_400_000

  @questions ~w(request request_when request_whenever query query_if query_ref cfp subscribe accept_proposal cancel)a

  @spec call(Spec.t(), code(), Committed.t(), job(), HostCalls.serve() | Playback.t()) :: Call.t()
  def call(spec, {module, globals}, core, job, serve) do
    %Call{
      mode: if(spec.keep?, do: :kept_turn, else: :turn),
      module: module,
      globals: globals,
      input: input(job),
      state: core.state,
      context: spec.context,
      caps: spec.caps,
      serve: serve,
      metadata: [caxton_agent: Spec.name(spec)]
    }
  end

  @doc "Applies what the guest did. One wrong effect fails the whole turn."
  @spec conclude(Spec.t(), Committed.t(), job(), binary() | nil, list(), integer()) ::
          {:ok, t()} | {:error, RuntimeError.t()}
  def conclude(spec, core, job, state, effects, now) do
    apply_all(
      %__MODULE__{core: %{core | state: state || core.state}, job: job, now: now, spec: spec},
      described(job, effects)
    )
  end

  @doc "What the sender of a message is told when its turn fails."
  @spec failure(job(), Exception.t()) :: [send()]
  def failure({:mail, {head, _wire, asked?}}, error) do
    content = %{
      "error" => "#{Map.get(error, :kind, :trap)}",
      "message" => Exception.message(error)
    }

    role = if asked?, do: :answer, else: :plain

    if Complaint.allowed?(head),
      do: [{[head.sender], Message.reply(head, :failure, content), role}],
      else: []
  end

  def failure(_job, _error), do: []

  # A guest need not say what it offers.
  defp described({:event, event}, effects) when event in [:init, :migrate],
    do: [["describe", []] | effects]

  defp described(_job, effects), do: effects

  defp input({:mail, {_head, wire, _asked?}}), do: wire
  defp input({:timer, name, _due}), do: Codec.encode!(%{name: :timer, argument: name})
  defp input({:hook, name, argument}), do: Codec.encode!(%{name: name, argument: argument})
  defp input({:event, event}), do: Codec.encode!(%{name: event})

  defp apply_all(turn, [effect | effects]) do
    case effect(turn, effect) do
      {:ok, turn} ->
        apply_all(turn, effects)

      {:error, why} ->
        {:error, %RuntimeError{kind: :invalid_output, message: "#{blame(effect)}: #{why}"}}
    end
  end

  defp apply_all(%{core: %{timers: timers, groups: groups}} = turn, []) do
    cond do
      map_size(timers) > @max_timers ->
        too_many("#{@max_timers} timers")

      map_size(groups) > @max_groups ->
        too_many("#{@max_groups} subscriptions, watches and capabilities")

      map_size(groups) > @max_capabilities and
          Enum.count(groups, &elem(&1, 1)) > @max_capabilities ->
        too_many("#{@max_capabilities} capabilities")

      true ->
        {:ok, %{turn | sends: Enum.reverse(turn.sends)}}
    end
  end

  defp too_many(what),
    do:
      {:error,
       %RuntimeError{kind: :output_too_large, message: "an agent may have #{what}, and no more"}}

  defp blame(["return" | _]), do: "the returned value"
  defp blame(["metric" | _]), do: "ctx.metrics"
  defp blame(["message" | _]), do: "the message from handle_message"
  defp blame(["describe" | _]), do: "the export capabilities"

  defp blame([operation | _]) when is_binary(operation) and byte_size(operation) < 32,
    do: "ctx.#{operation}"

  defp blame(_malformed), do: "the engine"

  defp effect(%{job: {:mail, {head, _wire, _asked?} = mail}} = turn, ["return", content]) do
    if question?(mail),
      do: reply(turn, if(head.performative == :cfp, do: :propose, else: :inform), content),
      else: {:ok, turn}
  end

  defp effect(turn, ["return", _content]), do: {:ok, turn}

  defp effect(turn, ["send", to, fields]) do
    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         do: post(turn, addresses, message)
  end

  defp effect(%{job: job}, ["reply", _performative, _content]) when elem(job, 0) != :mail,
    do: {:error, "this turn has no message to reply to"}

  defp effect(turn, ["reply", performative, content]) do
    with {:ok, performative} <- Fields.performative(performative),
         do: reply(turn, performative, content)
  end

  defp effect(%{job: {:mail, mail}} = turn, ["unhandled"]) do
    if question?(mail), do: reply(turn, :not_understood, Complaint.unhandled()), else: {:ok, turn}
  end

  # With no receiver, or with the sender as its receiver, it is a reply, and gets the fields of one that it lacks.
  defp effect(%{job: {:mail, {head, _wire, asked?}}} = turn, ["message", %{} = fields]) do
    if fields["receiver"] in [nil, head.sender] do
      with {:ok, message} <- Fields.merge(Message.reply(head, :inform), fields) do
        # Many such agents answer with the message's id, which an asker is not waiting for.
        message =
          if asked? and message.in_reply_to == head.id,
            do: %{message | in_reply_to: head.reply_with},
            else: message

        post(turn, List.wrap(message.receiver), message)
      end
    else
      effect(turn, ["send", fields["receiver"], fields])
    end
  end

  defp effect(turn, ["publish", topic, content]),
    do: effect(turn, ["send", %{"topic" => topic}, %{performative: :inform, content: content}])

  defp effect(turn, ["subscribe", topic]), do: join(turn, :topic, topic)
  defp effect(turn, ["unsubscribe", topic]), do: leave(turn, :topic, topic)
  defp effect(turn, ["watch", name]), do: join(turn, :watch, name)
  defp effect(turn, ["unwatch", name]), do: leave(turn, :watch, name)
  defp effect(turn, ["withdraw", name]), do: leave(turn, :capability, name)

  defp effect(turn, ["advertise", capability]) do
    case Capabilities.validate(capability) do
      {:ok, capability} ->
        {:ok, put_in(turn.core.groups[{:capability, capability["name"]}], capability)}

      {:error, expected} ->
        {:error, "a capability must be #{expected}"}
    end
  end

  # New code says anew what the agent offers.
  defp effect(turn, ["describe", exported]) when is_list(exported) do
    turn =
      update_in(
        turn.core.groups,
        &Map.reject(&1, fn {{kind, _key}, _data} -> kind == :capability end)
      )

    advertise(turn, Enum.take(exported, @max_capabilities + 1) ++ turn.spec.capabilities)
  end

  defp effect(turn, ["setTimer", name, %{} = times]) do
    with :ok <- label(name),
         {:ok, first, every} <- times(times),
         do: {:ok, put_in(turn.core.timers[name], {turn.now + first, every})}
  end

  defp effect(turn, ["cancelTimer", name]) do
    with :ok <- label(name), do: {:ok, update_in(turn.core.timers, &Map.delete(&1, name))}
  end

  defp effect(turn, ["move", node]), do: with(:ok <- label(node), do: wish(turn, {:move, node}))
  defp effect(turn, ["clone", suffix]), do: effect(turn, ["clone", suffix, nil])

  defp effect(turn, ["clone", suffix, node]) do
    with :ok <- label(suffix), :ok <- label(node || "") do
      case Names.validate("#{Spec.name(turn.spec)}/#{suffix}") do
        {:ok, name} -> wish(turn, {:clone, name, node || nil})
        {:error, expected} -> {:error, "the copy's name must be #{expected}"}
      end
    end
  end

  defp effect(turn, ["pin", time]) when is_number(time) and time >= 0 and time <= @longest_pin,
    do: {:ok, put_in(turn.core.pinned, turn.now + ceil(time))}

  defp effect(_turn, ["pin", other]),
    do: {:error, "expected 0 to #{@longest_pin} milliseconds, got: #{Options.show(other)}"}

  defp effect(turn, ["metric", kind, name, value]) do
    with {:ok, metrics, kind} <- Metrics.record(turn.core.metrics, kind, name, value),
         do:
           {:ok,
            %{
              put_in(turn.core.metrics, metrics)
              | measured: [{kind, name, value} | turn.measured]
            }}
  end

  defp effect(turn, ["stop"]), do: {:ok, %{turn | stop?: true}}
  defp effect(_turn, ["setTimer", _name, other]), do: times(other)

  defp effect(_turn, ["describe", other]),
    do: {:error, "expected an array, got: #{Options.show(other)}"}

  defp effect(_turn, ["message", other]),
    do: {:error, "expected an object, got: #{Options.show(other)}"}

  defp effect(_turn, _malformed),
    do: {:error, "not an effect that this turn can have, or not with those arguments"}

  defp advertise(turn, []), do: {:ok, turn}

  defp advertise(turn, [capability | rest]) do
    with {:ok, turn} <- effect(turn, ["advertise", capability]), do: advertise(turn, rest)
  end

  # A reply has a reply_with too, so that alone does not make it a question, or two echoes would never stop.
  defp question?({head, _wire, asked?}) do
    asked? or head.performative in @questions or
      (head.in_reply_to == nil and not Complaint.complaint?(head) and
         (head.reply_with != nil or head.performative == :propose))
  end

  defp reply(%{job: {:mail, {head, _wire, _asked?}}} = turn, performative, content) do
    message = Fields.put_content(Message.reply(head, performative), content)
    post(turn, List.wrap(message.receiver), message)
  end

  defp post(turn, addresses, message) do
    answer? =
      match?(
        {:mail, {%{sender: sender, reply_with: token}, _wire, true}}
        when [sender] == addresses and token == message.in_reply_to,
        turn.job
      )

    {:ok,
     %{turn | sends: [{addresses, message, if(answer?, do: :answer, else: :plain)} | turn.sends]}}
  end

  defp wish(%{job: {:event, :shutdown}}, _wish), do: {:error, "shutdown cannot ask for this"}

  defp wish(%{job: {:hook, "before" <> _ = hook, _argument}}, _wish),
    do: {:error, "#{hook} cannot ask for this"}

  # One move, so that the hooks of one cannot ask for ever more. It comes last, so that copies are made where they were asked for.
  defp wish(turn, wish) do
    {moves, clones} = Enum.split_with(turn.wishes ++ [wish], &(elem(&1, 0) == :move))

    cond do
      elem(wish, 0) not in turn.spec.mobility ->
        {:error, "unauthorized: the agent was not granted this by :mobility"}

      length(moves) > 1 or length(clones) > @max_clones ->
        {:error, "a turn may ask for one move and #{@max_clones} copies, and no more"}

      true ->
        {:ok, %{turn | wishes: clones ++ moves}}
    end
  end

  defp join(turn, kind, key) do
    with {:ok, group} <- group(kind, key), do: {:ok, put_in(turn.core.groups[group], nil)}
  end

  defp leave(turn, kind, key) do
    with {:ok, group} <- group(kind, key),
         do: {:ok, update_in(turn.core.groups, &Map.delete(&1, group))}
  end

  defp group(:watch, nil), do: {:ok, {:watch, :all}}
  defp group(kind, key), do: with(:ok <- label(key), do: {:ok, {kind, key}})

  defp label(name) do
    if Fields.label?(name) do
      :ok
    else
      {:error, "expected a string of at most 1024 bytes, got: #{Options.show(name)}"}
    end
  end

  defp times(times) do
    with %{} <- times,
         [] <- Map.keys(times) -- ["after", "every"],
         first when is_number(first) and first >= 0 and first <= @longest_timer <-
           times["after"] || times["every"],
         every when every == nil or (is_number(every) and every >= 1 and every <= @longest_timer) <-
           times["every"] do
      {:ok, ceil(first), every && ceil(every)}
    else
      _ ->
        {:error,
         "expected {after} or {every} in milliseconds, up to ten years, got: #{Options.show(times)}"}
    end
  end
end
