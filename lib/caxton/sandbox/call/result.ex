defmodule Caxton.Sandbox.Call.Result do
  @moduledoc false
  # Makes a call's result from its last step, masks the secrets in it, and logs the guest's lines.

  alias Caxton.{Native, RuntimeError}
  alias Caxton.Sandbox.{Call, Log, Secrets, SourceMap}
  alias Caxton.Tenant.Refusal

  @type failed :: {:error, Native.fault() | shortage(), Native.usage()}
  @typep shortage :: {:refused, Refusal.t(), memory :: pos_integer() | nil, passing? :: boolean()}

  @spec new(Call.t(), {:ok, term(), Native.usage()} | failed()) :: Call.result()
  def new(call, {:ok, value, usage}), do: {:ok, value, usage(call, usage)}
  def new(call, {:error, fault, usage}), do: failure(call, fault, usage(call, usage))

  @doc "Returns the usage of a call that never ran."
  @spec unused() :: Call.usage()
  def unused, do: %{fuel: 0, memory: 0, cpu_time: 0, logs: [], calls: [], tape: nil}

  @spec timeout_message(Call.t()) :: String.t()
  def timeout_message(call), do: "the call took longer than #{call.caps.timeout} ms"

  @doc "Fails a call whose guest ended well, but whose store writes did not finish in time."
  @spec writes_timed_out(Call.t(), {:ok, term(), Call.usage()}, pos_integer()) :: Call.result()
  def writes_timed_out(call, {:ok, value, usage}, lost_writes) do
    release_globals(call.mode, value)
    message = "#{timeout_message(call)}, so #{lost_writes} of its store writes did not finish"
    failure(call, {:timeout, message, nil}, usage)
  end

  defp release_globals(:kept_turn, {_state, _effects, globals}) when is_reference(globals) do
    Native.release(globals)
  end

  defp release_globals(_mode, _value), do: :ok

  defp failure(call, {:refused, refusal, _memory, _passing?}, usage) do
    {:error, %{Refusal.error(call.caps.tenant, refusal) | logs: lines(usage)}, usage}
  end

  defp failure(call, {:final_js_error, message, stack}, usage) do
    {:error, error, usage} = failure(call, {:js_error, message, stack}, usage)
    {:error, %{error | retry?: false}, usage}
  end

  defp failure(call, {kind, message, stack}, usage) do
    error = %RuntimeError{
      kind: kind,
      message: Secrets.redact(message, owner(call)),
      stack: Secrets.redact(source_stack(kind, stack, call.module), owner(call)),
      logs: lines(usage)
    }

    {:error, error, usage}
  end

  defp lines(usage), do: for({_level, line} <- usage.logs, do: line)

  defp source_stack(:js_error, stack, %{format: :javascript, source: source}) do
    SourceMap.translate(stack, source)
  end

  defp source_stack(_kind, stack, _module), do: stack

  defp usage(call, {logs, fuel, memory, cpu_time, clock}) do
    %{
      fuel: fuel,
      memory: memory,
      cpu_time: cpu_time,
      logs: log(call, logs),
      calls: [],
      tape: with_clock(call.tape, clock)
    }
  end

  defp with_clock(nil, _clock), do: nil
  defp with_clock(tape, clock), do: %{tape | clock: clock}

  defp log(_call, []), do: []

  defp log(call, logs) do
    logs = Secrets.redact_term(logs, owner(call))
    Log.write(logs, call)
    logs
  end

  defp owner(call), do: call.owner || self()
end
