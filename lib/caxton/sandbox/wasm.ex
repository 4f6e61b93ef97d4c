defmodule Caxton.Sandbox.Wasm do
  @moduledoc false
  # From WebAssembly built elsewhere to a program in the node's cache.

  alias Caxton.{CompileError, Deadline, Module, Native, RuntimeError}
  alias Caxton.Sandbox.{Call, Caps, Compiler, Engine, Semaphore}

  @max_bytes 64 * 1024 * 1024
  @compiling_at_once 2

  @spec wasm?(binary()) :: boolean()
  def wasm?(bytes), do: match?(<<0, "asm", _::binary>>, bytes)

  @doc "A module that is not yet loaded."
  @spec module(binary(), map()) :: {:ok, Module.t()} | {:error, CompileError.t()}
  def module(wasm, _caps) when byte_size(wasm) > @max_bytes,
    do:
      {:error,
       %CompileError{message: "the WebAssembly has #{byte_size(wasm)} bytes, and may have 64 MiB"}}

  def module(wasm, caps) do
    if wasm?(wasm),
      do:
        {:ok,
         %Module{
           format: :wasm,
           id: id(wasm),
           source: wasm,
           engine_sha256: Engine.ensure!(),
           caps: caps
         }},
      else:
        {:error,
         %CompileError{
           message:
             "this is not WebAssembly; give a module's bytes and not its path, or for JavaScript use Caxton.compile/2"
         }}
  end

  # No text begins with this byte, so no JavaScript has the same id.
  @spec id(binary()) :: binary()
  def id(wasm), do: :crypto.hash(:sha256, [255, wasm])

  @doc "Compiles a program, or with `nil` a plugin, and runs its start-up, unless that was done while we waited."
  @spec load(
          binary() | nil,
          binary() | nil,
          Caps.t(),
          (() -> {:ok, [String.t()]} | nil),
          (reference() -> {:ok, [String.t()], Call.usage()} | {:error, Exception.t()})
        ) ::
          {:ok, [String.t()]} | {:error, Caxton.error()}
  def load(wasm, plugin, caps, cached, start_up) do
    Semaphore.through(
      Semaphore.shared(:compile, @compiling_at_once),
      Deadline.new(:infinity),
      fn ->
        with nil <- cached.(),
             {:ok, compiled} <- compile(wasm, plugin || "", caps.max_memory),
             {:ok, exports, _usage} <- start_up.(compiled) do
          {:ok, exports}
        else
          {:ok, exports} ->
            {:ok, exports}

          {:error, {:syntax, message, _stack}} ->
            {:error, %CompileError{message: message}}

          {:error, %{kind: :syntax, message: message}} ->
            {:error, %CompileError{message: message}}

          {:error, {kind, message, _stack}} ->
            {:error, %RuntimeError{kind: kind, message: message}}

          {:error, error} ->
            {:error, error}
        end
      end
    )
  end

  defp compile(wasm, plugin, max_memory) do
    with {:missing, pooled?} <- Native.compile_wasm(wasm, plugin, max_memory, nil),
         {:ok, machine_code} <- Compiler.compile(wasm, max_memory, pooled?, Engine.settings!()),
         do: Native.compile_wasm(wasm, plugin, max_memory, machine_code)
  end
end
