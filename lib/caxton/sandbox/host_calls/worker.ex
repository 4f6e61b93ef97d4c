defmodule Caxton.Sandbox.HostCalls.Worker do
  @moduledoc false
  # The process that serves one request. It is linked to its keeper, to which it sends
  # `{:started, pid}` if the next request may begin early, and `{:answer, pid, wire}` at its end.
  #
  # The struct is what all the workers of one call have in common.

  alias Caxton.{Codec, Log, Options, Processes, Sandbox, Telemetry}
  alias Caxton.Sandbox.{Call, Crash, HostCalls, Secrets}
  alias Caxton.Sandbox.HostCalls.Request

  @enforce_keys [
    :serve,
    :owner,
    :driver,
    :max_input,
    :metadata,
    :callers,
    :driver_metadata,
    :traceparent
  ]
  defstruct @enforce_keys

  @type setup :: %__MODULE__{
          serve: HostCalls.serve(),
          owner: pid(),
          driver: pid(),
          max_input: pos_integer(),
          metadata: keyword(),
          callers: [pid()],
          driver_metadata: keyword(),
          traceparent: String.t() | nil
        }

  # The levels of a result that are Caxton's own, and do not count as nesting. The deepest is a
  # bid, in a list, in a contract net's award.
  @envelope 3
  @max_message_length 2_000

  @doc "Gathers what a call's workers need. It must run in the process that drives the call."
  @spec setup(Call.t()) :: setup()
  def setup(call) do
    %__MODULE__{
      serve: call.serve,
      owner: call.owner,
      driver: self(),
      max_input: call.caps.max_input,
      metadata: Sandbox.Log.metadata(call),
      callers: Processes.callers(),
      driver_metadata: Logger.metadata(),
      traceparent: call.traceparent
    }
  end

  @doc "Gives the calling process the driver's callers, `Logger` metadata and trace."
  @spec inherit(setup()) :: :ok
  def inherit(setup) do
    Processes.put_callers(setup.callers)
    Logger.metadata(setup.driver_metadata)
    Telemetry.put_traceparent(setup.traceparent)
  end

  @spec start_link(setup(), Request.t()) :: pid()
  def start_link(setup, request) do
    keeper = self()

    spawn_link(fn ->
      inherit(setup)
      Telemetry.report_spans_to(keeper)
      send(keeper, {:answer, self(), serve(setup, request, keeper)})
    end)
  end

  @doc "Logs the crash of a request's worker, and returns the answer for the guest."
  @spec crashed(setup(), Request.t(), Crash.t()) :: binary()
  def crashed(_setup, request, {:exit, :aborted, []}) do
    encode_error(request, :aborted, "the guest has cancelled it")
  end

  def crashed(setup, request, crash) do
    text = Crash.report(crash, describe(request), setup.owner, setup.metadata)
    encode_error(request, :exited, "the host call exited: #{text}")
  end

  defp serve(setup, request, keeper) do
    worker = self()

    job = %{
      id: request.id,
      owner: setup.owner,
      driver: setup.driver,
      keeper: keeper,
      metadata: setup.metadata,
      started: fn -> send(keeper, {:started, worker}) end
    }

    case setup.serve.(request.body, job) do
      {:ok, value} -> encode_value(setup, request, value)
      {:error, code, message} -> encode_error(request, code, message)
    end
  catch
    kind, reason -> crashed(setup, request, {kind, reason, __STACKTRACE__})
  end

  # The encoder's error has the path and the type of what it refused, and never its value.
  defp encode_value(setup, request, value) do
    case Codec.encode(value, "result", @envelope, setup.max_input) do
      {:ok, wire} ->
        Codec.list([Codec.encode!(request.id), Codec.encode!(true), wire])

      {:error, %{kind: :invalid_input, message: message}} ->
        text = "#{describe(request)} gave a result that a guest cannot take: #{message}"
        Log.about(:warning, setup.metadata, Secrets.redact(text, setup.owner))
        encode_error(request, :invalid_input, text)

      {:error, error} ->
        encode_error(request, error.kind, "#{describe(request)} gave too much: #{error.message}")
    end
  end

  defp encode_error(request, code, message) do
    start = String.slice(message, 0, @max_message_length)
    text = if String.valid?(start), do: start, else: Options.show(start)
    Codec.encode!([request.id, false, [code, text]])
  end

  defp describe(%Request{body: ["tool", name | _args]}), do: "the tool #{Options.show(name)}"
  defp describe(%Request{body: [name | _args]}), do: "the host call #{Options.show(name)}"
  defp describe(%Request{body: []}), do: "a host call"
end
