defmodule Caxton.Sandbox.TypeScript do
  @moduledoc false
  # Strips types with native/caxton_typescript, which runs as a guest of the source's own tenant.

  alias Caxton.{CompileError, RuntimeError}
  alias Caxton.Sandbox.{Call, Caps, Loader}

  @spec strip(String.t(), Caps.t()) :: {:ok, String.t()} | {:error, Caxton.error()}
  def strip(text, caps) do
    with {:ok, stripper} <- stripper() do
      call = %Call{
        mode: :raw,
        module: stripper,
        input: text,
        caps: own_caps(caps, byte_size(text)),
        serve: fn _request, _job -> {:error, :unavailable, "the stripper has no tools"} end
      }

      read(Call.run(call))
    end
  end

  # The guest's caps are sized for its own work, so only its timeout and its tenant apply here. An
  # enum's member grows the most, by about ten times.
  defp own_caps(caps, size) do
    %Caps{
      runtime_id: caps.runtime_id,
      tenant: caps.tenant,
      queue_over_quota?: caps.queue_over_quota?,
      timeout: caps.timeout,
      max_input: size + 1,
      max_output: 16 * size + 4096,
      max_memory: %Caps{}.max_memory + 32 * size
    }
  end

  defp read({:ok, "J" <> javascript, _usage}), do: {:ok, javascript}

  defp read({:ok, "E" <> fault, _usage}) do
    [line, column, message] = String.split(fault, ":", parts: 3)

    {:error,
     %CompileError{
       message: "SyntaxError: " <> message,
       line: String.to_integer(line),
       column: String.to_integer(column)
     }}
  end

  defp read({:error, %RuntimeError{kind: kind}, _usage}) when kind in [:trap, :stack_overflow] do
    {:error, %CompileError{message: "the source is nested too deeply", line: 1, column: 1}}
  end

  defp read({:error, error, _usage}), do: {:error, error}

  # It is compiled to machine code when it is first needed, which takes a few seconds once.
  defp stripper do
    case :persistent_term.get(__MODULE__, nil) do
      nil -> load()
      module -> {:ok, module}
    end
  end

  defp load do
    wasm = File.read!(Application.app_dir(:caxton_ex, "priv/caxton_typescript.wasm"))

    with {:ok, module} <- Loader.load_wasm(wasm, %Caps{}) do
      :persistent_term.put(__MODULE__, module)
      {:ok, module}
    end
  end
end
