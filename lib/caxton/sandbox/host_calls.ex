defmodule Caxton.Sandbox.HostCalls do
  @moduledoc false
  # Serves a call's requests, each in a process of its own, so that one which crashes or hangs cannot harm the caller.
  #
  # A keeper, started by the first request, is linked to them and watches the caller. None of them outlives it.
  #
  # Requests that nobody awaits go on after their call, where its caps no longer bound them. So the node counts all that
  # are open, and while there are too many, a call waits for its own.

  alias Caxton.{Codec, Options}
  alias Caxton.Sandbox.Call

  @typedoc "`started` lets the next request start. `id` is the request's number in its call, and `owner` is the call's."
  @type job :: %{
          :id => integer(),
          :owner => pid(),
          :started => (() -> term()),
          optional(atom()) => term()
        }
  @type serve ::
          (list(), job() -> {:ok, term()} | {:error, code :: atom(), message :: String.t()})

  @type t :: {keeper :: pid(), inbox :: reference()} | nil

  # The longest that a request which nobody waits for goes on after its call.
  @grace 5_000
  @max_open_bytes 128 * 1024 * 1024
  @process_bytes 16 * 1024

  @spec serve(t(), [{pos_integer(), term()}], Call.t()) :: t()
  def serve(helpers, [], _call), do: helpers
  def serve(nil, requests, call), do: serve(start(call), requests, call)

  def serve({keeper, _inbox} = helpers, requests, _call) do
    for {size, _request} = request <- requests do
      count(size, 1)
      send(keeper, {:request, request})
    end

    helpers
  end

  @doc "The answers that have come, after waiting up to `timeout` for the first."
  @spec await(t(), timeout()) :: Caxton.Native.answers()
  def await(nil, timeout) do
    Process.sleep(timeout)
    []
  end

  def await({_keeper, inbox} = helpers, timeout) do
    receive do
      {^inbox, answer} -> [answer | await(helpers, 0)]
    after
      timeout -> []
    end
  end

  @doc "Drops the answers still to come, and ends what is still running after `timeout`."
  @spec stop(t(), timeout()) :: :ok
  def stop(nil, _timeout), do: :ok

  def stop({keeper, inbox} = helpers, timeout) do
    send(keeper, {:stop, min(timeout, @grace)})
    :erlang.unalias(inbox)
    await(helpers, 0)

    if :atomics.get(open_bytes(), 1) > @max_open_bytes,
      do: outwait(Process.monitor(keeper)),
      else: :ok
  end

  defp open_bytes do
    with nil <- :persistent_term.get(__MODULE__, nil),
         do: tap(:atomics.new(1, []), &:persistent_term.put(__MODULE__, &1))
  end

  defp count(size, sign), do: :atomics.add(open_bytes(), 1, sign * (size + @process_bytes))

  defp outwait(monitor) do
    receive do
      {:DOWN, ^monitor, :process, _keeper, _reason} -> :ok
    after
      @grace -> with true <- Process.demonitor(monitor, [:flush]), do: :ok
    end
  end

  defp start(%{serve: serve, caps: %{max_input: limit}, owner: owner, traceparent: traceparent}) do
    {caller, inbox} = {self(), :erlang.alias()}
    inherited = {[caller | Process.get(:"$callers", [])], Logger.metadata(), traceparent}

    keeper =
      spawn(fn ->
        Process.flag(:trap_exit, true)

        keep(%{
          serve: &serve.(&1, Map.put(&2, :owner, owner)),
          limit: limit,
          inbox: inbox,
          inherited: inherited,
          caller: Process.monitor(caller),
          jobs: %{}
        })
      end)

    {keeper, inbox}
  end

  defp keep(%{caller: nil, jobs: jobs}) when jobs == %{}, do: :ok

  defp keep(%{caller: caller} = keeper) do
    receive do
      {:request, {size, [id | request]}} when is_integer(id) ->
        keeper |> begin(size, id, request) |> keep()

      {:request, {size, _malformed}} ->
        count(size, -1)
        keep(keeper)

      {tag, _pid, _answer_or_reason} = ended when tag in [:answer, :EXIT] ->
        keeper |> deliver(ended) |> keep()

      {:stop, timeout} ->
        Process.demonitor(caller, [:flush])
        Process.send_after(self(), :end, timeout)
        keep(%{keeper | caller: nil})

      message when message == :end or elem(message, 0) == :DOWN ->
        for {pid, {size, _id}} <- keeper.jobs do
          Process.exit(pid, :kill)
          count(size, -1)
        end

      _stale ->
        keep(keeper)
    end
  end

  # Waits until the request has started, which keeps the order of a guest's asks.
  defp begin(keeper, size, id, request) do
    %{serve: serve, limit: limit, inherited: {callers, metadata, traceparent}} = keeper
    parent = self()

    pid =
      spawn_link(fn ->
        Process.put(:"$callers", callers)
        Logger.metadata(metadata)
        Caxton.Telemetry.put_traceparent(traceparent)
        me = self()

        answer =
          encode(
            id,
            serve.(request, %{id: id, started: fn -> send(parent, {:started, me}) end}),
            limit
          )

        send(parent, {:answer, me, answer})
      end)

    keeper = put_in(keeper.jobs[pid], {size, id})

    receive do
      {:started, ^pid} ->
        keeper

      {tag, ^pid, _answer_or_reason} = ended when tag in [:answer, :EXIT] ->
        deliver(keeper, ended)
    end
  end

  defp deliver(keeper, {tag, pid, result}) do
    {job, jobs} = Map.pop(keeper.jobs, pid)

    with {size, id} <- job do
      count(size, -1)

      answer =
        if tag == :answer,
          do: result,
          else: encode(id, {:error, :exited, "the host call exited: #{Options.show(result)}"}, 0)

      send(keeper.inbox, {keeper.inbox, {size, answer}})
    end

    %{keeper | jobs: jobs}
  end

  defp encode(id, {:ok, value}, limit) do
    # The deepest envelope is a bid's, in a list, in a contract net's award.
    envelope = 3

    case Codec.encode(value, "result", envelope, limit) do
      {:ok, wire} -> Codec.list([Codec.encode!(id), Codec.encode!(true), wire])
      {:error, error} -> encode(id, {:error, error.kind, error.message}, limit)
    end
  end

  defp encode(id, {:error, code, message}, _limit) do
    text = String.slice(message, 0, 2000)

    Codec.encode!([id, false, [code, if(String.valid?(text), do: text, else: Options.show(text))]])
  end
end
