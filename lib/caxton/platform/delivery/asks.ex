defmodule Caxton.Platform.Delivery.Asks do
  @moduledoc false
  # The replies that somebody is waiting for. A reply is addressed to the asker like any message, and this table turns
  # it aside to the waiting process. The same rows say who waits for whom, which finds deadlocks.

  alias Caxton.{Message, Native}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Names

  @typedoc """
  `:reply` ends with the first reply other than `agree`. `:replies` takes all until it is closed. `:start` ends with
  the first reply of any kind, and lets an `inform` through as well.
  """
  @type mode :: :reply | :replies | :start
  @type key :: {asker :: String.t(), token :: String.t()}
  @opaque row :: {key(), reference(), mode(), [String.t()] | :anyone, String.t() | nil, pid()}
  @type verdict :: {:waiting | :both, inbox :: reference(), mode()} | :late | :late_bid | :none

  @remember_late 600_000

  @doc """
  A `reply_with` that nobody can guess. With no row, an "ask" or "cfp" token alone shows that a reply is late. It is
  bound to the asker because a forwarded message carries it to others.
  """
  @spec token(String.t(), String.t()) :: String.t()
  def token(<<_::binary-3>> = kind, asker),
    do: <<kind::binary-3, ?-, mark(asker)::binary-6, ?-, Native.uuid()::binary-36>>

  @doc "`from` lists who may answer, or is `:anyone` when the token is a secret. `target` is whom the asker blocks on."
  @spec open(Config.t(), key(), reference(), mode(), [String.t()] | :anyone, String.t() | nil) ::
          boolean()
  def open(platform, key, inbox, mode, from, target) do
    row = {key, inbox, mode, from, target, self()}

    :ets.insert_new(platform.asks, row) or
      (not Enum.any?(:ets.lookup(platform.asks, key), &waiting?/1) and
         :ets.insert(platform.asks, row))
  end

  @doc "For the node of the one who is asked, so that the reply need not go through the asker's router."
  @spec copy(key(), reference()) :: row()
  def copy(key, inbox), do: {key, inbox, :reply, :anyone, nil, self()}

  @spec plant(Config.t(), row()) :: true
  def plant(platform, row), do: :ets.insert(platform.asks, row)

  @spec uproot(atom(), key()) :: true
  def uproot(platform, key), do: close(Config.get(platform), key)

  @spec open?(atom(), key()) :: boolean()
  def open?(platform, key), do: :ets.member(Config.get(platform).asks, key)

  @spec close(Config.t(), key()) :: true
  def close(platform, key), do: :ets.delete(platform.asks, key)

  @doc "Closes an ask whose token is the user's own, and remembers for a while that replies to it are late."
  @spec give_up(Config.t(), key()) :: true
  def give_up(platform, key),
    do: :ets.insert(platform.asks, {key, System.monotonic_time(:millisecond) + @remember_late})

  @doc "The user is sending with this token again."
  @spec reuse(Config.t(), key()) :: term()
  def reuse(platform, key),
    do: with([{_key, _until}] <- :ets.lookup(platform.asks, key), do: close(platform, key))

  @spec close_all(Config.t(), String.t()) :: true
  def close_all(platform, asker),
    do: :ets.match_delete(platform.asks, {{asker, :_}, :_, :_, :_, :_, :_})

  @spec classify(Config.t(), String.t(), Message.t()) :: verdict()
  def classify(_platform, _receiver, %{in_reply_to: nil}), do: :none

  def classify(platform, receiver, %{in_reply_to: token, sender: sender} = message) do
    case :ets.lookup(platform.asks, {receiver, token}) do
      [{_key, inbox, mode, from, _target, _pid}] ->
        if from == :anyone or sender in from or Names.ams?(sender),
          do:
            {if(mode == :start and message.performative == :inform, do: :both, else: :waiting),
             inbox, mode},
          else: :none

      [_given_up] ->
        :late

      [] ->
        late(token, mark(receiver), message.performative)
    end
  end

  @doc "The replier ends the wait, so that its next turn cannot take it for a deadlock."
  @spec answered(Config.t(), Message.t(), mode()) :: term()
  def answered(platform, message, mode) do
    if mode == :start or (mode == :reply and message.performative != :agree),
      do: close(platform, {message.receiver, message.in_reply_to})
  end

  @doc "Those whom `name` is blocked on."
  @spec awaited(Config.t(), String.t()) :: [String.t()]
  def awaited(platform, name), do: targets(platform, name, {name, 0}, [])

  @spec sweep(Config.t()) :: :ok
  def sweep(platform) do
    now = System.monotonic_time(:millisecond)

    stale? = fn row ->
      if tuple_size(row) == 2, do: elem(row, 1) < now, else: not wanted?(platform, row)
    end

    for row <- :ets.tab2list(platform.asks),
        stale?.(row),
        do: :ets.delete_object(platform.asks, row)

    :ok
  end

  defp late(<<"ask-", mark::binary-6, ?-, _::binary>>, mark, _performative), do: :late
  defp late(<<"cfp-", mark::binary-6, ?-, _::binary>>, mark, :propose), do: :late_bid
  defp late(<<"cfp-", mark::binary-6, ?-, _::binary>>, mark, _performative), do: :late
  defp late(_token, _mark, _performative), do: :none

  # Always six characters.
  defp mark(asker), do: Integer.to_string(:erlang.phash2(asker) + unquote(36 ** 5), 36)

  defp wanted?(platform, {key, _inbox, _mode, _from, _target, pid} = row) do
    waiting?(row) or
      (node(pid) != node() and
         Peers.call(node(pid), __MODULE__, :open?, [platform.name, key]) == {:ok, true})
  end

  defp waiting?({_key, _inbox, _mode, _from, _target, pid}),
    do: node(pid) == node() and Process.alive?(pid)

  defp waiting?(_given_up), do: false

  defp targets(platform, name, after_key, found) do
    case :ets.next(platform.asks, after_key) do
      {^name, _token} = key ->
        rows = :ets.lookup(platform.asks, key)

        more =
          for {_, _, _, _, target, _} = row <- rows, target != nil and waiting?(row), do: target

        targets(platform, name, key, more ++ found)

      _end ->
        found
    end
  end
end
