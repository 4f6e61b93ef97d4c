defmodule Caxton.Sandbox.Call.Result do
  @moduledoc false
  # Makes a call's result from its last step, masks the secrets in it, and logs the guest's lines.

  alias Caxton.{Native, RuntimeError}
  alias Caxton.Sandbox.{Call, Log, Secrets, SourceMap}

  @spec new(Call.t(), {:ok, term(), Native.usage()} | {:error, Native.fault(), Native.usage()}) ::
          Call.result()
  def new(call, {:ok, value, usage}), do: {:ok, value, usage(call, usage)}
  def new(call, {:error, fault, usage}), do: failure(call, fault, usage(call, usage))

  @doc "Returns the fault of a call that has passed its deadline."
  @spec timeout(Call.t()) :: Native.fault()
  def timeout(call), do: {:timeout, "the call took longer than #{call.caps.timeout} ms", nil}

  @doc "Fails a call whose guest ended well, but whose store writes did not finish in time."
  @spec writes_timed_out(Call.t(), {:ok, term(), Call.usage()}, pos_integer()) :: Call.result()
  def writes_timed_out(call, {:ok, value, usage}, lost_writes) do
    release_globals(call.mode, value)
    {:timeout, message, nil} = timeout(call)
    message = "#{message}, so #{lost_writes} of its store writes did not finish"
    failure(call, {:timeout, message, nil}, usage)
  end

  defp release_globals(:kept_turn, {_state, _effects, globals}) when is_reference(globals) do
    Native.release(globals)
  end

  defp release_globals(_mode, _value), do: :ok

  defp failure(call, {:final_js_error, message, stack}, usage) do
    {:error, error, usage} = failure(call, {:js_error, message, stack}, usage)
    {:error, %{error | retry?: false}, usage}
  end

  defp failure(call, {kind, message, stack}, usage) do
    error = %RuntimeError{
      kind: kind,
      message: Secrets.redact(message, owner(call)),
      stack: Secrets.redact(source_stack(kind, stack, call.module), owner(call)),
      logs: for({_level, line} <- usage.logs, do: line)
    }

    {:error, error, usage}
  end

  defp source_stack(:js_error, stack, %{format: :javascript, source: source}) do
    SourceMap.translate(stack, source)
  end

  defp source_stack(_kind, stack, _module), do: stack

  defp usage(call, {logs, fuel, memory, clock}) do
    %{fuel: fuel, memory: memory, logs: log(call, logs), tape: with_clock(call.tape, clock)}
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
