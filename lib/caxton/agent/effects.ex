defmodule Caxton.Agent.Effects do
  @moduledoc false
  # Checks what a guest did during its turn, and applies it to a `Caxton.Agent.Turn`.
  #
  # A guest reports each effect as a list: its name, and then its arguments. docs/abi.md lists them.

  alias Caxton.{Message, Options, RuntimeError}
  alias Caxton.Agent.{Metrics, Spec, TaskLog, Timers, Turn}
  alias Caxton.Message.{Complaint, Fields}
  alias Caxton.Platform.Delivery.{Address, Envelope, Outgoing}
  alias Caxton.Platform.Registry.{Capabilities, Names}

  @max_timers 1_000
  @max_groups 1_000
  @max_capabilities 100
  @max_clones 16
  @longest_pin 60_000

  @questions ~w(request request_when request_whenever query query_if query_ref cfp subscribe
                accept_proposal cancel)a

  @doc """
  Applies a guest's new state and its effects. One wrong effect fails the whole turn.

  A `state` of nil leaves the state as it was.
  """
  @spec apply_all(Turn.t(), binary() | nil, list()) ::
          {:ok, Turn.t()} | {:error, RuntimeError.t()}
  def apply_all(turn, nil, effects), do: apply_each(turn, with_description(turn.job, effects))

  def apply_all(turn, state, effects) do
    apply_all(%{turn | committed: %{turn.committed | state: state}}, nil, effects)
  end

  # New code starts with only the capabilities of its start options, even if it describes none.
  defp with_description({:event, event}, effects) when event in [:init, :migrate] do
    [["describe", []] | effects]
  end

  defp with_description(_job, effects), do: effects

  defp apply_each(turn, [effect | rest]) do
    case apply_effect(turn, effect) do
      {:ok, turn} ->
        apply_each(turn, rest)

      {:error, why} ->
        {:error, %RuntimeError{kind: :invalid_output, message: "#{source(effect)}: #{why}"}}
    end
  end

  defp apply_each(turn, []) do
    with :ok <- check_limits(turn.committed) do
      {:ok,
       %{turn | sends: Enum.reverse(turn.sends), measurements: Enum.reverse(turn.measurements)}}
    end
  end

  defp check_limits(%{timers: timers, groups: groups}) do
    cond do
      map_size(timers) > @max_timers ->
        too_many("#{@max_timers} timers")

      map_size(groups) > @max_groups ->
        too_many("#{@max_groups} subscriptions, watches and capabilities")

      map_size(groups) > @max_capabilities and
          Enum.count(groups, &capability?/1) > @max_capabilities ->
        too_many("#{@max_capabilities} capabilities")

      true ->
        :ok
    end
  end

  defp too_many(what) do
    message = "an agent may have #{what}, and no more"
    {:error, %RuntimeError{kind: :output_too_large, message: message}}
  end

  defp capability?({{kind, _name}, _description}), do: kind == :capability

  # Names what the guest's author wrote that led to an effect.
  defp source(["return" | _]), do: "the returned value"
  defp source(["metric" | _]), do: "ctx.metrics"
  defp source(["message" | _]), do: "the message from handle_message"
  defp source(["describe" | _]), do: "the export capabilities"
  defp source([name | _]) when is_binary(name) and byte_size(name) < 32, do: "ctx.#{name}"
  defp source(_malformed), do: "the engine"

  defp apply_effect(%Turn{job: {:mail, envelope}} = turn, ["return", content]) do
    cond do
      not question?(envelope) -> {:ok, turn}
      envelope.head.performative == :cfp -> reply(turn, :propose, content)
      true -> reply(turn, :inform, content)
    end
  end

  defp apply_effect(turn, ["return", _content]), do: {:ok, turn}

  defp apply_effect(turn, ["send", to, fields]) do
    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields) do
      add_send(turn, addresses, message)
    end
  end

  defp apply_effect(%Turn{job: {:mail, _envelope}} = turn, ["reply", performative, content]) do
    with {:ok, performative} <- Fields.performative(performative) do
      reply(turn, performative, content)
    end
  end

  defp apply_effect(_turn, ["reply", _performative, _content]) do
    {:error, "this turn has no message to reply to"}
  end

  defp apply_effect(%Turn{job: {:mail, envelope}} = turn, ["unhandled"]) do
    if question?(envelope) do
      reply(turn, :not_understood, Complaint.unhandled())
    else
      {:ok, turn}
    end
  end

  defp apply_effect(%Turn{job: {:mail, envelope}} = turn, ["message", %{} = fields]) do
    if fields["receiver"] in [nil, envelope.head.sender] do
      reply_with_fields(turn, envelope, fields)
    else
      apply_effect(turn, ["send", fields["receiver"], fields])
    end
  end

  defp apply_effect(_turn, ["message", other]) do
    {:error, "expected an object, got: #{Options.show(other)}"}
  end

  defp apply_effect(turn, ["publish", topic, content]) do
    apply_effect(turn, ["send", %{"topic" => topic}, %{performative: :inform, content: content}])
  end

  defp apply_effect(turn, ["subscribe", topic]), do: join(turn, :topic, topic)
  defp apply_effect(turn, ["unsubscribe", topic]), do: leave(turn, :topic, topic)
  defp apply_effect(turn, ["watch", name]), do: join(turn, :watch, name)
  defp apply_effect(turn, ["unwatch", name]), do: leave(turn, :watch, name)
  defp apply_effect(turn, ["advertise", capability]), do: advertise(capability, turn)
  defp apply_effect(turn, ["withdraw", name]), do: leave(turn, :capability, name)

  defp apply_effect(turn, ["describe", exported]) when is_list(exported) do
    turn = update_in(turn.committed.groups, fn groups -> Map.reject(groups, &capability?/1) end)
    # One past the limit is enough for `check_limits/1` to refuse them.
    offered = Enum.take(exported, @max_capabilities + 1) ++ turn.spec.capabilities
    Caxton.UntilError.reduce(offered, turn, &advertise/2)
  end

  defp apply_effect(_turn, ["describe", other]) do
    {:error, "expected an array, got: #{Options.show(other)}"}
  end

  defp apply_effect(turn, ["setTimer", name, times]) do
    with :ok <- check_label(name), {:ok, {due, repeat}} <- Timers.parse(times, turn.now) do
      {:ok, put_in(turn.committed.timers[name], {distinct_due(turn, name, due), repeat})}
    end
  end

  defp apply_effect(%Turn{module: %{format: :javascript}} = turn, ["spawn", id, name, input]) do
    with :ok <- check_task_id(id), :ok <- check_label(name) do
      put_tasks(turn, TaskLog.spawn(turn.committed.tasks, id, name, input, turn.module, turn.now))
    end
  end

  defp apply_effect(turn, ["signal", id, name, value]) do
    with :ok <- check_label(id), :ok <- check_label(name) do
      put_tasks(turn, TaskLog.signal(turn.committed.tasks, id, name, value, turn.now))
    end
  end

  defp apply_effect(turn, ["cancelTask", id]) do
    with :ok <- check_label(id),
         do: put_tasks(turn, TaskLog.cancel(turn.committed.tasks, id, turn.now))
  end

  defp apply_effect(turn, ["cancelTimer", name]) do
    with :ok <- check_label(name) do
      {:ok, update_in(turn.committed.timers, &Map.delete(&1, name))}
    end
  end

  defp apply_effect(turn, ["move", node]) do
    with :ok <- check_label(node), do: add_request(turn, :move, {:move, node})
  end

  defp apply_effect(turn, ["clone", suffix]), do: apply_effect(turn, ["clone", suffix, nil])

  defp apply_effect(turn, ["clone", suffix, node]) do
    with :ok <- check_label(suffix), :ok <- check_label(node || "") do
      case Names.validate("#{Spec.name(turn.spec)}/#{suffix}") do
        {:ok, name} -> add_request(turn, :clone, {:clone, name, node || nil})
        {:error, expected} -> {:error, "the copy's name must be #{expected}"}
      end
    end
  end

  defp apply_effect(turn, ["pin", time])
       when is_number(time) and time >= 0 and time <= @longest_pin do
    {:ok, put_in(turn.committed.pinned_until, turn.now + ceil(time))}
  end

  defp apply_effect(_turn, ["pin", other]) do
    {:error, "expected 0 to #{@longest_pin} milliseconds, got: #{Options.show(other)}"}
  end

  defp apply_effect(turn, ["metric", kind, name, value]) do
    with {:ok, metrics, kind} <- Metrics.record(turn.committed.metrics, kind, name, value) do
      turn = put_in(turn.committed.metrics, metrics)
      {:ok, %{turn | measurements: [{kind, name, value} | turn.measurements]}}
    end
  end

  defp apply_effect(turn, ["stop"]), do: {:ok, %{turn | stop?: true}}

  defp apply_effect(_turn, effect) do
    {:error,
     "the effect #{Options.show(effect)} has an unknown name or the wrong arguments for this " <>
       "turn; see the ABI guide for the effects that a guest may have"}
  end

  # A reply has a `reply_with` too. If that alone made it a question, two echoes would never stop.
  defp question?(%Envelope{head: head, asked?: asked?}) do
    asked? or head.performative in @questions or
      (head.in_reply_to == nil and not Complaint.complaint?(head) and
         (head.reply_with != nil or head.performative == :propose))
  end

  defp reply(%Turn{job: {:mail, envelope}} = turn, performative, content) do
    message = Fields.put_content(Message.reply(envelope.head, performative), content)
    add_send(turn, List.wrap(message.receiver), message)
  end

  # A whole message from `handle_message` gets the fields of a reply that it lacks.
  defp reply_with_fields(turn, %Envelope{head: head, asked?: asked?}, fields) do
    with {:ok, message} <- Fields.merge(Message.reply(head, :inform), fields) do
      # Many such agents answer with the message's id, while an asker waits for its `reply_with`.
      token =
        if asked? and message.in_reply_to == head.id,
          do: head.reply_with,
          else: message.in_reply_to

      add_send(turn, List.wrap(message.receiver), %{message | in_reply_to: token})
    end
  end

  defp add_send(turn, addresses, message) do
    outgoing = %Outgoing{
      to: addresses,
      message: message,
      role: role(turn.job, addresses, message)
    }

    {:ok, %{turn | sends: [outgoing | turn.sends]}}
  end

  defp role({:mail, %Envelope{asked?: true, head: head}}, [receiver], message)
       when receiver == head.sender and message.in_reply_to == head.reply_with,
       do: :answer

  defp role(_job, _addresses, _message), do: :plain

  defp add_request(%Turn{job: {:event, :shutdown}}, _grant, _request) do
    {:error, "shutdown cannot ask for this"}
  end

  defp add_request(%Turn{job: {:hook, "before" <> _ = hook, _argument}}, _grant, _request) do
    {:error, "#{hook} cannot ask for this"}
  end

  # A turn has at most one move, so that the hooks of a move cannot ask for ever more. The move
  # comes last, so that the copies are made on the node where they were asked for.
  defp add_request(turn, grant, request) do
    {moves, clones} = Enum.split_with(turn.requests ++ [request], &match?({:move, _node}, &1))

    cond do
      grant not in turn.spec.mobility ->
        {:error, "unauthorized: the agent was not granted this by :mobility"}

      length(moves) > 1 or length(clones) > @max_clones ->
        {:error, "a turn may ask for one move and #{@max_clones} copies, and no more"}

      true ->
        {:ok, %{turn | requests: clones ++ moves}}
    end
  end

  defp advertise(capability, turn) do
    case Capabilities.validate(capability) do
      {:ok, capability} ->
        {:ok, put_in(turn.committed.groups[{:capability, capability["name"]}], capability)}

      {:error, expected} ->
        {:error, "a capability must be #{expected}"}
    end
  end

  defp join(turn, kind, name) do
    with {:ok, group} <- group(kind, name), do: {:ok, put_in(turn.committed.groups[group], nil)}
  end

  defp leave(turn, kind, name) do
    with {:ok, group} <- group(kind, name) do
      {:ok, update_in(turn.committed.groups, &Map.delete(&1, group))}
    end
  end

  defp group(:watch, nil), do: {:ok, {:watch, :all}}

  defp group(kind, name) do
    with :ok <- check_label(name), do: {:ok, {kind, name}}
  end

  defp check_label(name) do
    if Fields.label?(name) do
      :ok
    else
      {:error, "expected a string of at most 1024 bytes, got: #{Options.show(name)}"}
    end
  end

  # Two rings of one timer never have the same due time, which is part of their idempotency keys.
  defp distinct_due(%Turn{job: {:timer, name, due}}, name, due), do: due + 1
  defp distinct_due(_turn, _name, due), do: due

  # The id becomes part of a key in the store.
  defp check_task_id(id) do
    if is_binary(id) and id =~ ~r/\A[0-9a-f-]{36}\z/,
      do: :ok,
      else: {:error, "a task's id is a UUID"}
  end

  # A guest cannot know that a task has just ended, so that is no error.
  defp put_tasks(turn, {:error, :not_found}), do: {:ok, turn}
  defp put_tasks(_turn, {:error, why}), do: {:error, why}
  defp put_tasks(turn, {:ok, tasks}), do: {:ok, put_in(turn.committed.tasks, tasks)}
end
