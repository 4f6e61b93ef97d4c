defmodule Caxton.Sandbox.Wasm do
  @moduledoc false
  # Turns WebAssembly that was built elsewhere into a program in the node's cache.

  alias Caxton.{CompileError, Module, Native, RuntimeError}
  alias Caxton.Sandbox.{Caps, Compiler, Engine, Scheduler}

  @max_bytes 64 * 1024 * 1024
  @compilers {"compilers", 2}

  @spec wasm?(binary()) :: boolean()
  def wasm?(bytes), do: match?(<<0, "asm", _::binary>>, bytes)

  @doc "Returns a module that is not loaded yet. `caps` are those of its start-up."
  @spec module(binary(), map()) :: {:ok, Module.t()} | {:error, CompileError.t()}
  def module(wasm, caps) do
    cond do
      byte_size(wasm) > @max_bytes ->
        refuse("the WebAssembly has #{byte_size(wasm)} bytes, and may have 64 MiB")

      not wasm?(wasm) ->
        refuse(
          "this is not WebAssembly; give a module's bytes and not its path, " <>
            "or for JavaScript use Caxton.compile/2"
        )

      true ->
        engine = Engine.ensure!()

        {:ok,
         %Module{format: :wasm, id: id(wasm), source: wasm, engine_sha256: engine, caps: caps}}
    end
  end

  # No text begins with the byte 255, so no JavaScript has the same id.
  @spec id(binary()) :: binary()
  def id(wasm), do: :crypto.hash(:sha256, [255, wasm])

  @doc """
  Compiles a program, or only the plugin if `wasm` is `nil`, and gives the code to `start_up`.

  Callers queue to compile. `cached` tells whether another has loaded the same program meanwhile.
  """
  @spec load(
          binary() | nil,
          binary() | nil,
          Caps.t(),
          (() -> {:ok, [String.t()]} | :missing),
          (reference() -> {:ok, [String.t()]} | {:error, Exception.t()})
        ) :: {:ok, [String.t()]} | {:error, Caxton.error()}
  def load(wasm, plugin, caps, cached, start_up) do
    in_turn(caps.tenant, fn ->
      case cached.() do
        {:ok, exports} -> {:ok, exports}
        :missing -> compile_and_start(wasm, plugin || "", caps, start_up)
      end
    end)
  end

  defp in_turn(nil, fun), do: Scheduler.with_permits(@compilers, nil, 1, fun)

  # A compiler cannot be paused, and may take minutes. So a tenant never has the last one.
  defp in_turn(tenant, fun) do
    Scheduler.with_permits({"compiler of " <> tenant, 1}, tenant, 1, fn ->
      Scheduler.with_permits(@compilers, tenant, 1, fun)
    end)
  end

  defp compile_and_start(wasm, plugin, caps, start_up) do
    case compile(wasm, plugin, caps) do
      {:ok, compiled} -> start(compiled, start_up)
      {:error, {:syntax, message, _stack}} -> refuse(message)
      {:error, {kind, message, _stack}} -> {:error, %RuntimeError{kind: kind, message: message}}
    end
  end

  defp start(compiled, start_up) do
    case start_up.(compiled) do
      {:error, %{kind: :syntax, message: message}} -> refuse(message)
      result -> result
    end
  end

  # The NIF looks for machine code in its caches, and takes it from `Compiler` if there is none.
  defp compile(wasm, plugin, %Caps{max_memory: max_memory} = caps) do
    case Native.compile_wasm(wasm, plugin, max_memory, nil) do
      {:missing, pooled?} ->
        # The compiler keeps its threads busy, so the time that it takes stands for its CPU time.
        {time, result} =
          :timer.tc(Compiler, :compile, [wasm, max_memory, pooled?, Engine.settings!()])

        Native.count_usage(caps.tenant, :cpu_time, time)

        with {:ok, machine_code} <- result do
          Native.compile_wasm(wasm, plugin, max_memory, machine_code)
        end

      result ->
        result
    end
  end

  defp refuse(message), do: {:error, %CompileError{message: message}}
end
