defmodule Caxton.Sandbox.HostCalls do
  @moduledoc false
  # The driver's side of a call's host calls: the tools, asks and store calls that its guest
  # requests.
  #
  # Each request is served by a `Worker` process, so that one which crashes or hangs cannot harm
  # the driver. The call's first request starts a `Keeper`, which starts the workers in order and
  # ends them.

  alias Caxton.{Deadline, Native}
  alias Caxton.Sandbox.Call
  alias Caxton.Sandbox.HostCalls.{Keeper, OpenBytes, Request, Worker}

  # `inbox` is an alias of the driver. Once it is closed, late answers are dropped on their way.
  defstruct [:keeper, :inbox, used_store?: false]

  @typedoc "It is `nil` until the call makes its first request."
  @type t :: %__MODULE__{keeper: pid(), inbox: reference(), used_store?: boolean()} | nil

  @typedoc """
  What a `t:serve/0` function is told about the request that it serves.

    * `id` is the request's number in its call.
    * `owner` is the call's owner, to which its secrets belong.
    * `driver` is the process that drives the call.
    * `keeper` is a process that lives until the call and all its host calls have ended.
    * `metadata` is the `Logger` metadata that says whose call it is.
    * `started` lets the next request begin before this one has ended.
    * `secret_read`, if it is there, is told the names of a tool and of the secret that it gives.
  """
  @type job :: %{
          :id => integer(),
          :owner => pid(),
          :driver => pid(),
          :keeper => pid(),
          :metadata => keyword(),
          :started => (() -> term()),
          optional(atom()) => term()
        }
  @type reply :: {:ok, term()} | {:error, code :: atom(), message :: String.t()}
  @type serve :: (list(), job() -> reply())

  @doc "Hands the guest's new requests over to be served."
  @spec serve(t(), [{pos_integer(), term()}], Call.t(), Deadline.t()) :: t()
  def serve(host_calls, [], _call, _deadline), do: host_calls

  def serve(nil, requests, call, deadline) do
    inbox = :erlang.alias()
    keeper = Keeper.start(Worker.setup(call), inbox, deadline)
    serve(%__MODULE__{keeper: keeper, inbox: inbox}, requests, call, deadline)
  end

  def serve(%__MODULE__{} = host_calls, requests, _call, _deadline) do
    requests = Request.parse(requests)
    Keeper.enqueue(host_calls.keeper, requests)
    %{host_calls | used_store?: host_calls.used_store? or Enum.any?(requests, &Request.store?/1)}
  end

  @doc "Waits up to `timeout` for an answer, and returns all the answers that have come."
  @spec await(t(), timeout()) :: Native.answers()
  def await(nil, timeout) do
    Process.sleep(timeout)
    []
  end

  def await(%__MODULE__{inbox: inbox} = host_calls, timeout) do
    receive do
      {^inbox, {:answer, answer}} -> [answer | await(host_calls, 0)]
    after
      timeout -> []
    end
  end

  @doc """
  Tells the keeper how the guest ended, and waits until the call's store calls have ended.

  Returns how many store writes the deadline dropped or cut short.
  """
  @spec finish(t(), Keeper.ending()) :: non_neg_integer()
  def finish(nil, _ending), do: 0

  def finish(%__MODULE__{keeper: keeper, inbox: inbox} = host_calls, ending) do
    Keeper.finish(keeper, ending)
    lost_writes = if host_calls.used_store?, do: await_store_calls(host_calls), else: 0
    :erlang.unalias(inbox)
    flush(inbox)

    # Host calls that nobody awaits go on after their call, where its caps do not bound them.
    if OpenBytes.over_limit?() do
      await_exit(keeper)
    end

    lost_writes
  end

  # The keeper bounds this wait.
  defp await_store_calls(%__MODULE__{keeper: keeper, inbox: inbox}) do
    monitor = Process.monitor(keeper)

    receive do
      {^inbox, {:store_calls_ended, lost_writes}} ->
        Process.demonitor(monitor, [:flush])
        lost_writes

      {:DOWN, ^monitor, :process, _keeper, _reason} ->
        0
    end
  end

  defp flush(inbox) do
    receive do
      {^inbox, _message} -> flush(inbox)
    after
      0 -> :ok
    end
  end

  defp await_exit(keeper) do
    monitor = Process.monitor(keeper)

    receive do
      {:DOWN, ^monitor, :process, _keeper, _reason} -> true
    after
      Keeper.grace() -> Process.demonitor(monitor, [:flush])
    end
  end
end
