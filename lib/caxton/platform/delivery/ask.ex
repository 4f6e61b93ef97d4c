defmodule Caxton.Platform.Delivery.Ask do
  @moduledoc false
  # Sends a message and waits for its reply, for Elixir callers and for guests.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, DeliveryError, Message}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Asks, DeadLetter, Deadlock, Mailbox, Remote, Router}
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers}

  # Most replies come at once. A monitor is two more signals to the receiver or to its node, so the
  # asker sets one only after this many milliseconds.
  @monitor_after 2

  defstruct [
    :platform,
    :from,
    :addresses,
    :targets,
    :message,
    :own_token?,
    :mode,
    :reply_to,
    :deadline,
    :once,
    :on_sent
  ]

  @typep t :: %__MODULE__{
           platform: Config.t(),
           from: Entry.t(),
           addresses: [Address.local()],
           targets: [Address.target()],
           message: Message.t(),
           own_token?: boolean(),
           mode: Asks.mode(),
           reply_to: reference(),
           deadline: Deadline.t(),
           once: Caxton.Platform.Delivery.Envelope.once() | nil,
           on_sent: (() -> term()) | nil
         }

  @typedoc """
  `sent` is called once the message has been delivered. `targets` are the receivers, if the caller has
  just looked them up.
  """
  @type opts :: %{
          optional(:mode) => Asks.mode(),
          optional(:once) => Caxton.Platform.Delivery.Envelope.once(),
          optional(:targets) => [Address.target()],
          optional(:sent) => (() -> term()),
          timeout: timeout()
        }

  @spec ask(Config.t(), Entry.t(), [Address.local()], Message.t(), opts()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def ask(platform, from, addresses, message, opts) do
    Config.unless_stopped(platform, fn ->
      ask = new(platform, from, addresses, message, opts)

      outcome =
        try do
          with :ok <- open(ask), do: exchange(ask)
        after
          :erlang.unalias(ask.reply_to)
          flush(ask.reply_to)
        end

      close(ask, outcome)
    end)
  end

  @spec new(Config.t(), Entry.t(), [Address.local()], Message.t(), opts()) :: t()
  defp new(platform, entry(name: asker) = from, addresses, message, opts) do
    mode = Map.get(opts, :mode, :reply)
    deadline = Deadline.new(opts.timeout)
    token = message.reply_with || Asks.token(if(mode == :reply, do: "ask", else: "sub"), asker)

    %__MODULE__{
      platform: platform,
      from: from,
      addresses: addresses,
      targets:
        Map.get(opts, :targets) || Address.resolve(platform, from, addresses, opts.timeout),
      message: Router.stamp(%{message | reply_with: token}, from),
      own_token?: message.reply_with != nil,
      mode: mode,
      reply_to: :erlang.alias(),
      deadline: deadline,
      once: Map.get(opts, :once),
      on_sent: Map.get(opts, :sent)
    }
  end

  # The row goes in first, so that of two asks that close a cycle at once, at least one sees it.
  defp open(%{platform: platform, from: entry(name: asker)} = ask) do
    Mailbox.note_ask(ask.from)
    if ask.own_token?, do: Asks.reuse(platform, key(ask))

    receivers = for {:ok, entry, _topic} <- ask.targets, do: entry
    names = Enum.map(receivers, &entry(&1, :name))
    # Others may know a token that the user chose, so then only the receivers may answer.
    repliers = if ask.own_token?, do: names, else: :anyone

    case receivers do
      [entry(name: name) = receiver] ->
        with :ok <- Asks.open(platform, key(ask), ask.reply_to, ask.mode, repliers, name) do
          if Deadlock.cycle?(platform, asker, receiver), do: {:error, :deadlock}, else: :ok
        end

      _none_or_many ->
        Asks.open(platform, key(ask), ask.reply_to, ask.mode, repliers, nil)
    end
  end

  defp exchange(ask) do
    case {ask, remote_row(ask)} do
      # A guest cannot use this short cut, because its asks may overlap and must keep their order.
      {%{on_sent: nil, targets: [{:ok, to, topic}]}, row} when row != nil ->
        cast_and_await(ask, to, topic, row)

      {_ask, row} ->
        deliver_and_await(ask, row)
    end
  end

  defp remote_row(%{mode: :reply, own_token?: false} = ask) do
    if remote_nodes(ask) != [], do: Asks.remote_row(key(ask), ask.reply_to)
  end

  defp remote_row(_ask), do: nil

  defp cast_and_await(ask, entry(name: name) = to, topic, row) do
    message = Router.address(ask.message, name, topic)
    Remote.cast_ask(ask.platform, ask.from, to, message, delivery_options(ask, row), ask.reply_to)

    case await_quick_reply(ask, [to]) do
      {:refused, :moving, _detail} ->
        deliver_and_await(ask, row)

      outcome ->
        outcome
    end
  end

  defp deliver_and_await(%{targets: [{:ok, to, _topic} = target]} = ask, row) do
    opts = delivery_options(ask, row)

    with :ok <- Router.deliver(ask.platform, ask.from, target, ask.message, role(ask), opts) do
      await_delivered(ask, [to])
    end
  end

  defp deliver_and_await(ask, row) do
    opts = delivery_options(ask, row)

    results =
      for target <- ask.targets do
        {target, Router.deliver(ask.platform, ask.from, target, ask.message, role(ask), opts)}
      end

    reached = for {{:ok, to, _topic}, :ok} <- results, do: to

    case {reached, results} do
      {[], []} ->
        {:error, :unknown_receiver}

      {[], [{_target, error} | _]} ->
        error

      _delivered ->
        await_delivered(ask, reached)
    end
  end

  defp role(ask), do: if(ask.mode == :reply, do: :ask, else: :plain)

  defp await_delivered(ask, reached) do
    if ask.on_sent, do: ask.on_sent.()
    await_quick_reply(ask, reached)
  end

  defp delivery_options(%{once: nil} = ask, row), do: %{row: row, deadline: ask.deadline}
  defp delivery_options(ask, row), do: %{row: row, deadline: ask.deadline, once: ask.once}

  defp await_quick_reply(%{reply_to: reply_to, mode: mode} = ask, receivers) do
    receive do
      {^reply_to, %Message{performative: :agree}} when mode == :reply ->
        await_reply(ask, monitor(ask, receivers))

      {^reply_to, reply} ->
        outcome(reply)
    after
      min(@monitor_after, Deadline.left(ask.deadline)) ->
        await_reply(ask, monitor(ask, receivers))
    end
  end

  defp await_reply(_ask, monitors) when monitors == %{}, do: {:error, :noproc}

  defp await_reply(%{reply_to: reply_to, mode: mode} = ask, monitors) do
    receive do
      {^reply_to, %Message{performative: :agree}} when mode == :reply ->
        await_reply(ask, monitors)

      {^reply_to, reply} ->
        demonitor(monitors)
        outcome(reply)

      {^reply_to, monitor, :process, _pid, reason} when is_map_key(monitors, monitor) ->
        {gone, others} = Map.pop!(monitors, monitor)
        moved = List.wrap(Names.successor(ask.platform, gone))
        # An agent that has fallen asleep answers from its next process, so the wait goes on.
        asleep? = moved == [] and Sleepers.fell_asleep?(ask.platform, entry(gone, :name), reason)
        left = if asleep?, do: monitors, else: others
        await_reply(ask, Map.merge(left, monitor(ask, moved)))
    after
      Deadline.left(ask.deadline) ->
        demonitor(monitors)
        {:error, :timeout}
    end
  end

  defp outcome(%Message{} = reply), do: {:ok, reply}
  defp outcome({:error, reason, detail}), do: {:refused, reason, detail}

  defp monitor(ask, receivers) do
    Map.new(receivers, fn entry(pid: pid) = receiver ->
      {:erlang.monitor(:process, pid, tag: ask.reply_to), receiver}
    end)
  end

  defp demonitor(monitors), do: Enum.each(Map.keys(monitors), &Process.demonitor/1)

  defp flush(reply_to) do
    receive do
      {^reply_to, _reply} -> flush(reply_to)
      {^reply_to, _monitor, :process, _pid, _reason} -> flush(reply_to)
    after
      0 -> :ok
    end
  end

  # The replier has closed the row on its own node.
  defp close(ask, {:ok, reply}) do
    if remote_nodes(ask) != [], do: Asks.close(ask.platform, key(ask))
    {:ok, reply}
  end

  defp close(ask, {:error, %DeliveryError{} = error}) do
    Asks.close(ask.platform, key(ask))
    {:error, error}
  end

  defp close(ask, {:refused, reason, detail}) do
    close(
      ask,
      {:error, DeadLetter.record(ask.platform, ask.message, receiver(ask), reason, detail)}
    )
  end

  # The row is another ask's, so it stays.
  defp close(ask, {:error, :token_in_use}) do
    detail = "another ask has this reply_with"

    {:error,
     DeadLetter.record(ask.platform, ask.message, receiver(ask), :invalid_message, detail)}
  end

  defp close(%{platform: platform} = ask, {:error, reason}) do
    # A guest could leave expired rows without bound, and a late reply to a guest is dropped anyway.
    if reason == :timeout and ask.own_token? and entry(ask.from, :kind) != :guest do
      Asks.expire(platform, key(ask))
    else
      Asks.close(platform, key(ask))
    end

    for node <- remote_nodes(ask), node in Node.list() do
      :erpc.cast(node, Asks, :close_by_name, [platform.name, key(ask)])
    end

    if reason in [:deadlock, :unknown_receiver] do
      DeadLetter.record(platform, ask.message, receiver(ask), reason)
    end

    {:error, DeadLetter.error(receiver(ask), reason, detail(ask, reason))}
  end

  # A durable receiver may have stored the message, and then handles it whatever becomes of the ask.
  defp detail(ask, reason) do
    durable? =
      Enum.any?(ask.targets, &match?({:ok, entry(inbox: inbox), _} when inbox != nil, &1))

    if durable? and reason in [:timeout, :noproc], do: {:unknown, nil}
  end

  defp key(%{from: entry(name: asker), message: message}), do: {asker, message.reply_with}

  defp receiver(%{addresses: [address]}), do: address
  defp receiver(%{addresses: addresses}), do: addresses

  defp remote_nodes(%{targets: [{:ok, entry(node: nil), _topic}]}), do: []

  defp remote_nodes(ask) do
    for {:ok, entry(node: node), _topic} <- ask.targets, node != nil, do: node
  end
end
