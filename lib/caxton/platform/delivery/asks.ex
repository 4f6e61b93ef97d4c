defmodule Caxton.Platform.Delivery.Asks do
  @moduledoc false
  # The replies that somebody is waiting for.
  #
  # A reply is addressed to the asker like any message, and its row in the table `asks` turns it
  # aside to the waiting process. The same rows say who waits for whom, which finds deadlocks.
  #
  # A row of the table `expired_asks` is `{key, until}`. It marks replies as late after an ask with
  # a token of the user's own has timed out.

  require Record

  alias Caxton.{Message, Native}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Names

  Record.defrecordp(:row, :ask, [:key, :reply_to, :mode, :repliers, :awaited, :pid])

  @typedoc """
  `:reply` ends with the first reply other than `agree`. `:replies` takes all until it is closed.
  `:start` ends with the first reply of any kind, and lets an `inform` reach the mailbox as well.
  """
  @type mode :: :reply | :replies | :start
  @type key :: {asker :: String.t(), token :: String.t()}
  @opaque row :: record(:row)
  @type class :: {:waiting, reply_to :: reference(), mode()} | :late | :late_bid | :unawaited

  @remember_expired 600_000
  # Added to a hash, so that it always has six digits in base 36.
  @six_digits 36 ** 5

  @doc """
  Makes a `reply_with` that nobody can guess.

  A reply with an "ask" or "cfp" token and no row is known to be late. The token is bound to its
  asker, because a forwarded message carries it to others.
  """
  @spec token(String.t(), String.t()) :: String.t()
  def token(<<_::binary-3>> = kind, asker) do
    <<kind::binary-3, ?-, asker_tag(asker)::binary-6, ?-, Native.uuid()::binary-36>>
  end

  @doc """
  Notes that the calling process waits for replies, which it gets as `{reply_to, message}`.

  `repliers` lists who may answer, or is `:anyone` when the token is a secret. `awaited` is the
  agent that the asker is blocked on, if it is just one.
  """
  @spec open(Config.t(), key(), reference(), mode(), [String.t()] | :anyone, String.t() | nil) ::
          :ok | {:error, :token_in_use}
  def open(platform, key, reply_to, mode, repliers, awaited) do
    row =
      row(
        key: key,
        reply_to: reply_to,
        mode: mode,
        repliers: repliers,
        awaited: awaited,
        pid: self()
      )

    cond do
      :ets.insert_new(platform.tables.asks, row) ->
        :ok

      Enum.any?(:ets.lookup(platform.tables.asks, key), &waiting_here?/1) ->
        {:error, :token_in_use}

      true ->
        insert(platform, row)
    end
  end

  @doc "Makes a row for the receiver's node, by which the reply comes straight to the caller."
  @spec remote_row(key(), reference()) :: row()
  def remote_row(key, reply_to) do
    row(key: key, reply_to: reply_to, mode: :reply, repliers: :anyone, awaited: nil, pid: self())
  end

  @spec insert(Config.t(), row()) :: :ok
  def insert(platform, row) do
    :ets.insert(platform.tables.asks, row)
    :ok
  end

  @spec close(Config.t(), key()) :: true
  def close(platform, key), do: :ets.delete(platform.tables.asks, key)

  @doc "Ends the wait for the reply to a message, because its receiver cannot take it after all."
  @spec refuse(Config.t(), Message.t(), Caxton.Platform.Delivery.Router.verdict()) :: :ok
  def refuse(platform, message, verdict) do
    for row(reply_to: reply_to) <-
          :ets.take(platform.tables.asks, {message.sender, message.reply_with}) do
      send(reply_to, {reply_to, verdict})
    end

    :ok
  end

  @doc "Does as `close/2`, when called from another node."
  @spec close_by_name(atom(), key()) :: true
  def close_by_name(platform, key), do: close(Config.get(platform), key)

  @doc "Tells another node whether an ask is still open."
  @spec open?(atom(), key()) :: boolean()
  def open?(platform, key), do: :ets.member(Config.get(platform).tables.asks, key)

  @spec close_all(Config.t(), String.t()) :: true
  def close_all(platform, asker) do
    :ets.match_delete(platform.tables.asks, row(key: {asker, :_}, _: :_))
  end

  @doc "Closes an ask whose token is the user's own, and remembers that replies to it are late."
  @spec expire(Config.t(), key()) :: true
  def expire(platform, key) do
    until = System.monotonic_time(:millisecond) + @remember_expired
    :ets.insert(platform.tables.expired_asks, {key, until})
    close(platform, key)
  end

  @doc "Forgets that a token expired, because the user is sending with it again."
  @spec reuse(Config.t(), key()) :: :ok
  def reuse(platform, key) do
    table = platform.tables.expired_asks
    # Most tokens never expired, and a lookup takes no lock that other senders wait for.
    if :ets.member(table, key), do: :ets.delete(table, key)
    :ok
  end

  @doc "Says whether a message is a reply that its receiver waits for, or once waited for."
  @spec classify(Config.t(), String.t(), Message.t()) :: class()
  def classify(_platform, _receiver, %Message{in_reply_to: nil}), do: :unawaited

  def classify(platform, receiver, %Message{in_reply_to: token, sender: sender} = message) do
    case :ets.lookup(platform.tables.asks, {receiver, token}) do
      [row(reply_to: reply_to, mode: mode, repliers: repliers)] ->
        if repliers == :anyone or sender in repliers or Names.ams?(sender) do
          {:waiting, reply_to, mode}
        else
          :unawaited
        end

      [] ->
        if :ets.member(platform.tables.expired_asks, {receiver, token}) do
          :late
        else
          classify_by_token(token, asker_tag(receiver), message.performative)
        end
    end
  end

  @doc """
  Closes the ask that a reply ends.

  The replier does this, so that its next turn cannot mistake the finished wait for a deadlock.
  """
  @spec answered(Config.t(), Message.t(), mode()) :: :ok
  def answered(platform, reply, mode) do
    if mode == :start or (mode == :reply and reply.performative != :agree) do
      close(platform, {reply.receiver, reply.in_reply_to})
    end

    :ok
  end

  @doc "Returns the names of the agents that `asker` is blocked on."
  @spec awaited(Config.t(), String.t()) :: [String.t()]
  def awaited(platform, asker), do: collect_awaited(platform, asker, {asker, 0}, [])

  @doc "Drops the rows of askers that have gone, and the tokens that expired long ago."
  @spec sweep(Config.t()) :: :ok
  def sweep(%Config{tables: tables} = platform) do
    now = System.monotonic_time(:millisecond)
    :ets.select_delete(tables.expired_asks, [{{:_, :"$1"}, [{:<, :"$1", now}], [true]}])

    tables.asks
    |> :ets.tab2list()
    |> Enum.reject(&(waiting_here?(&1) or waiting_remotely?(platform, &1)))
    |> Enum.each(&:ets.delete_object(tables.asks, &1))
  end

  defp classify_by_token(<<"ask-", tag::binary-6, ?-, _::binary>>, tag, _performative), do: :late
  defp classify_by_token(<<"cfp-", tag::binary-6, ?-, _::binary>>, tag, :propose), do: :late_bid
  defp classify_by_token(<<"cfp-", tag::binary-6, ?-, _::binary>>, tag, _performative), do: :late
  defp classify_by_token(_token, _tag, _performative), do: :unawaited

  defp asker_tag(asker), do: Integer.to_string(:erlang.phash2(asker) + @six_digits, 36)

  defp waiting_here?(row(pid: pid)), do: node(pid) == node() and Process.alive?(pid)

  defp waiting_remotely?(platform, row(key: key, pid: pid)) do
    node(pid) != node() and
      Peers.call(node(pid), __MODULE__, :open?, [platform.name, key]) == {:ok, true}
  end

  # Walks the asker's keys in order, which is cheaper than a match on the path of an ask.
  defp collect_awaited(platform, asker, previous_key, found) do
    case :ets.next(platform.tables.asks, previous_key) do
      {^asker, _token} = key ->
        names =
          for row(awaited: name) = row <- :ets.lookup(platform.tables.asks, key),
              name != nil and waiting_here?(row),
              do: name

        collect_awaited(platform, asker, key, names ++ found)

      _end_of_asker ->
        found
    end
  end
end
