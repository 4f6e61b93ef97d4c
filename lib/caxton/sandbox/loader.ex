defmodule Caxton.Sandbox.Loader do
  @moduledoc false
  # From source to a program in the node's cache.

  alias Caxton.{CompileError, Module, Native}
  alias Caxton.Sandbox.{Call, Caps, Engine, Syntax}

  @usual Map.take(%Caps{}, [:timeout, :fuel, :max_memory])

  @spec compile(binary(), Caps.t()) :: {:ok, Module.t()} | {:error, Caxton.error()}
  def compile(source, caps) do
    with {:ok, {text, id}} <- read(source, caps.max_input) do
      top_level = top_level(%{timeout: caps.timeout, fuel: caps.fuel, max_memory: caps.max_memory})
      module = %Module{id: id, source: text, engine_sha256: Engine.ensure!(), caps: top_level}
      with {:ok, exports} <- cached(id, caps) || load(module, caps), do: {:ok, %{module | exports: exports}}
    end
  end

  @doc "Loads a module that was evicted, or that was compiled on another node or by another version."
  @spec restore(Module.t(), Caps.t()) :: {:ok, term()} | {:error, Caxton.error()}
  def restore(%Module{version: 1, id: id} = module, caps) do
    Engine.ensure!()

    # Otherwise its source would be cached as another program, and run for everyone who calls that.
    case read_source(module.source) do
      {:ok, {_text, ^id}} -> load(module, Map.merge(caps, module.caps))
      _ -> {:error, %CompileError{message: "the module is damaged: its source does not match its id"}}
    end
  end

  def restore(%Module{version: version}, _caps) do
    {:error, %CompileError{message: "the module has format version #{inspect(version)}; upgrade caxton_ex to run it"}}
  end

  # The same value, but as a constant, which processes share.
  defp top_level(caps) when caps == @usual, do: @usual
  defp top_level(caps), do: caps

  # UTF-16 takes at most twice the room, so nothing larger is even read.
  defp read(source, limit) when byte_size(source) > 2 * limit + 2, do: too_large(limit)

  defp read(source, limit) do
    case read_source(source) do
      {:ok, {text, _id}} when byte_size(text) > limit -> too_large(limit)
      {:ok, read} -> {:ok, read}
      {:error, message} -> {:error, %CompileError{message: message}}
    end
  end

  defp read_source(bytes), do: with(:slow <- Native.read_source(bytes), do: Native.read_source_slow(bytes))

  defp too_large(limit), do: {:error, %CompileError{message: "the source is larger than max_input, #{limit} bytes"}}

  # What loaded under wider caps is no proof that it would under these.
  defp cached(id, caps) do
    case Native.program(id) do
      {exports, fuel, memory} when fuel <= caps.fuel and memory <= caps.max_memory -> {:ok, exports}
      _ -> nil
    end
  end

  defp load(module, caps) do
    case run(module, caps) do
      {:ok, exports, _usage} ->
        {:ok, exports}

      {:error, %{kind: :syntax} = error} ->
        {:error, Syntax.locate(error, module.source, &run(%{module | source: &1}, caps))}

      {:error, error} ->
        {:error, error}
    end
  end

  # The snapshot is shared, so one caller's seed and clock must not shape it.
  defp run(module, caps) do
    caps = %{caps | seed: nil, now: nil, max_output: %Caps{}.max_output}
    Call.run(%Call{mode: :load, module: module, input: module.source, caps: caps, serve: &refuse/2})
  end

  defp refuse(_request, _job), do: {:error, :unavailable, "a module's top level cannot call the host"}
end
