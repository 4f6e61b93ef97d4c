defmodule Caxton.Platform.Delivery.Ask do
  @moduledoc false
  # Sends a message and waits for its reply, for Elixir and for guests.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, DeliveryError, Message}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Asks, Deadlock, Mailbox, Remote, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  @unwatched 2

  @type opts :: %{
          optional(:mode) => Asks.mode(),
          optional(:sent) => (() -> term()),
          timeout: timeout()
        }

  @spec ask(Config.t(), Entry.t(), [Address.local()], Message.t(), opts()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def ask(platform, entry(name: asker) = from, addresses, message, opts) do
    mode = Map.get(opts, :mode, :reply)
    targets = Address.resolve(platform, from, addresses)
    reached = for {:ok, _entry, _topic} = target <- targets, do: target
    own_token? = message.reply_with != nil
    token = message.reply_with || Asks.token(if(mode == :reply, do: "ask", else: "sub"), asker)
    message = Router.stamp(%{message | reply_with: token}, from)
    receiver = with [one] <- addresses, do: one
    blocked_on = with [{:ok, one, _topic}] <- reached, do: one, else: (_ -> nil)
    key = {asker, token}
    Mailbox.note_ask(from)
    {inbox, deadline} = {:erlang.alias(), Deadline.new(opts.timeout)}
    nodes = for {:ok, entry(node: node), _topic} <- reached, node != nil, do: node

    waiting =
      {if(nodes != [] and mode == :reply and not own_token?, do: Asks.copy(key, inbox)), deadline}

    asking = %{
      platform: platform,
      from: from,
      message: message,
      inbox: inbox,
      mode: mode,
      waiting: waiting,
      sent: opts[:sent]
    }

    answerers = if own_token?, do: Enum.map(reached, &entry(elem(&1, 1), :name)), else: :anyone

    outcome =
      with :ok <- open(platform, key, inbox, mode, answerers, blocked_on),
           do: exchange(asking, targets)

    :erlang.unalias(inbox)
    flush(inbox)

    case outcome do
      {:ok, reply} ->
        if nodes != [], do: Asks.close(platform, key)
        {:ok, reply}

      {:error, %DeliveryError{} = error} ->
        Asks.close(platform, key)
        {:error, error}

      {:error, :in_use} ->
        {:error,
         Router.dead_letter(
           platform,
           message,
           receiver,
           :invalid_message,
           "another ask has this reply_with"
         )}

      {:error, reason} ->
        # A guest could leave these behind without bound, and another guest's late reply is dropped anyway.
        if reason == :timeout and own_token? and entry(from, :mailbox) == nil,
          do: Asks.give_up(platform, key),
          else: Asks.close(platform, key)

        for node <- nodes,
            node in Node.list(),
            do: :erpc.cast(node, Asks, :uproot, [platform.name, key])

        if reason in [:deadlock, :unknown_receiver],
          do: Router.dead_letter(platform, message, receiver, reason)

        {:error, %DeliveryError{reason: reason, receiver: receiver}}
    end
  end

  # The row goes in first, so that of two asks that close a cycle at once, one at least sees it.
  defp open(platform, {asker, _token} = key, inbox, mode, from, blocked_on) do
    cond do
      not Asks.open(platform, key, inbox, mode, from, blocked_on && entry(blocked_on, :name)) ->
        {:error, :in_use}

      blocked_on && Deadlock.cycle?(platform, asker, blocked_on) ->
        {:error, :deadlock}

      true ->
        :ok
    end
  end

  # This saves a round trip. A guest's asks cannot use it, since it may make several at once and they keep their order.
  defp exchange(
         %{waiting: {row, _deadline}, sent: nil} = asking,
         [{:ok, entry(name: name) = to, topic}] = targets
       )
       when row != nil do
    %{platform: platform, inbox: inbox} = asking
    message = Router.address(asking.message, name, topic)
    Remote.offer(platform, asking.from, to, message, row, inbox)

    case expect(asking, [to]) do
      {:ok, {:error, :moving}} ->
        exchange(%{asking | sent: fn -> :ok end}, targets)

      {:ok, {:error, reason}} ->
        {:error, Router.dead_letter(platform, message, name, reason)}

      {:ok, {:error, reason, detail}} ->
        {:error, Router.dead_letter(platform, message, name, reason, detail)}

      outcome ->
        outcome
    end
  end

  defp exchange(%{platform: platform, from: from, message: message} = asking, targets) do
    role = if asking.mode == :reply, do: :ask, else: :plain

    results =
      for target <- targets,
          do: {target, Router.deliver(platform, from, target, message, role, asking.waiting)}

    case for({{:ok, to, _topic}, :ok} <- results, do: to) do
      [] ->
        with {_target, error} <- List.first(results) do
          error
        else
          nil -> {:error, :unknown_receiver}
        end

      reached ->
        if asking.sent, do: asking.sent.()
        expect(asking, reached)
    end
  end

  # Most replies come at once. A monitor is two more signals to the receiver, or to its node, so it is set only later.
  defp expect(%{inbox: inbox, mode: mode, waiting: {_row, deadline}} = asking, reached) do
    receive do
      {^inbox, %Message{performative: :agree}} when mode == :reply ->
        await(asking, Enum.map(reached, &monitor(&1, inbox)))

      {^inbox, reply} ->
        {:ok, reply}
    after
      min(@unwatched, Deadline.left(deadline)) ->
        await(asking, Enum.map(reached, &monitor(&1, inbox)))
    end
  end

  defp monitor(entry(pid: pid) = to, inbox), do: {:erlang.monitor(:process, pid, tag: inbox), to}

  defp await(_asking, []), do: {:error, :noproc}

  defp await(%{inbox: inbox, mode: mode, waiting: {_row, deadline}} = asking, monitors) do
    receive do
      {^inbox, %Message{performative: :agree}} when mode == :reply ->
        await(asking, monitors)

      {^inbox, reply} ->
        demonitor(monitors, {:ok, reply})

      {^inbox, monitor, :process, _pid, _reason} ->
        case List.keytake(monitors, monitor, 0) do
          {{_monitor, gone}, others} ->
            await(
              asking,
              Enum.map(List.wrap(Names.successor(asking.platform, gone)), &monitor(&1, inbox)) ++
                others
            )

          nil ->
            await(asking, monitors)
        end
    after
      Deadline.left(deadline) -> demonitor(monitors, {:error, :timeout})
    end
  end

  defp demonitor(monitors, outcome) do
    for {monitor, _entry} <- monitors, do: Process.demonitor(monitor)
    outcome
  end

  defp flush(inbox) do
    receive do
      {^inbox, _reply} -> flush(inbox)
      {^inbox, _monitor, :process, _pid, _reason} -> flush(inbox)
    after
      0 -> :ok
    end
  end
end
