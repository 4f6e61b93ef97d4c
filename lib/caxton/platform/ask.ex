defmodule Caxton.Platform.Ask do
  @moduledoc false
  # Sends a message and waits for its reply, for Elixir and for guests.

  import Caxton.Platform.Entry

  alias Caxton.{DeliveryError, Message}
  alias Caxton.Platform.{Address, Asks, Config, Entry, Router}
  alias Caxton.Sandbox.Deadline

  @type opts :: %{optional(:mode) => Asks.mode(), optional(:sent) => (() -> term()), timeout: timeout()}

  @spec ask(Config.t(), Entry.t(), [Address.local()], Message.t(), opts()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def ask(platform, entry(name: asker) = from, addresses, message, opts) do
    mode = Map.get(opts, :mode, :reply)
    targets = Address.resolve(platform, from, addresses)
    names = for {:ok, entry(name: name), _topic} <- targets, do: name
    own_token? = message.reply_with != nil
    token = message.reply_with || Asks.token(if(mode == :reply, do: "ask", else: "sub"), asker)
    message = Router.stamp(%{message | reply_with: token}, from)
    receiver = with [one] <- addresses, do: one
    blocked_on = with [one] <- names, do: one, else: (_ -> nil)
    key = {asker, token}
    inbox = :erlang.alias()

    outcome =
      with :ok <- open(platform, key, inbox, mode, if(own_token?, do: names, else: :anyone), blocked_on),
           {:ok, monitors} <-
             deliver(platform, from, targets, message, inbox, if(mode == :reply, do: :ask, else: :plain)) do
        if opts[:sent], do: opts.sent.()
        outcome = await(inbox, mode, length(monitors), Deadline.new(opts.timeout))
        Enum.each(monitors, &Process.demonitor/1)
        outcome
      end

    :erlang.unalias(inbox)
    flush(inbox)

    case outcome do
      {:ok, reply} ->
        {:ok, reply}

      {:error, %DeliveryError{} = error} ->
        Asks.close(platform, key)
        {:error, error}

      {:error, :in_use} ->
        {:error, Router.dead_letter(platform, message, receiver, :invalid_message, "another ask has this reply_with")}

      {:error, reason} ->
        # A guest could leave these behind without bound, and another guest's late reply is dropped anyway.
        if reason == :timeout and own_token? and entry(from, :mailbox) == nil,
          do: Asks.give_up(platform, key),
          else: Asks.close(platform, key)

        if reason in [:deadlock, :unknown_receiver], do: Router.dead_letter(platform, message, receiver, reason)
        {:error, %DeliveryError{reason: reason, receiver: receiver}}
    end
  end

  # The row goes in first, so that of two asks that close a cycle at once, one at least sees it.
  defp open(platform, {asker, _token} = key, inbox, mode, from, blocked_on) do
    cond do
      not Asks.open(platform, key, inbox, mode, from, blocked_on) -> {:error, :in_use}
      blocked_on && Asks.deadlock?(platform, asker, blocked_on) -> {:error, :deadlock}
      true -> :ok
    end
  end

  defp deliver(platform, from, targets, message, inbox, role) do
    results = for target <- targets, do: {target, Router.deliver(platform, from, target, message, role)}

    case for({{:ok, entry(pid: pid), _topic}, :ok} <- results, do: :erlang.monitor(:process, pid, tag: inbox)) do
      [] -> with {_target, error} <- List.first(results), do: error, else: (nil -> {:error, :unknown_receiver})
      monitors -> {:ok, monitors}
    end
  end

  defp await(_inbox, _mode, 0, _deadline), do: {:error, :noproc}

  defp await(inbox, mode, living, deadline) do
    receive do
      {^inbox, %Message{performative: :agree}} when mode == :reply -> await(inbox, mode, living, deadline)
      {^inbox, reply} -> {:ok, reply}
      {^inbox, _monitor, :process, _pid, _reason} -> await(inbox, mode, living - 1, deadline)
    after
      Deadline.left(deadline) -> {:error, :timeout}
    end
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
