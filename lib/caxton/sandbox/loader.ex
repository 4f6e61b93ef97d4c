defmodule Caxton.Sandbox.Loader do
  @moduledoc false
  # From source to a program in the node's cache.

  alias Caxton.{CompileError, Module, Native, Telemetry}
  alias Caxton.Sandbox.{Call, Caps, Engine, Plugin, Syntax, Wasm}

  @usual Map.take(%Caps{}, [:timeout, :fuel, :max_memory])

  @spec compile(binary(), Caps.t()) :: {:ok, Module.t()} | {:error, Caxton.error()}
  def compile(source, caps) do
    Telemetry.span(:compile, %{format: :javascript, bytes: byte_size(source)}, fn ->
      with {:ok, {text, id}} <- read(source, caps.max_input),
           do:
             admit(
               %Module{
                 id: id,
                 source: text,
                 engine_sha256: Engine.ensure!(),
                 caps: top_level(caps)
               },
               caps
             )
    end)
  end

  @spec load_wasm(binary(), Caps.t()) :: {:ok, Module.t()} | {:error, Caxton.error()}
  def load_wasm(wasm, caps) do
    Telemetry.span(:compile, %{format: :wasm, bytes: byte_size(wasm)}, fn ->
      with {:ok, module} <- Wasm.module(wasm, top_level(caps)), do: admit(module, caps)
    end)
  end

  @doc "JavaScript or WebAssembly, told apart by content."
  @spec either(binary(), Caps.t()) :: {:ok, Module.t()} | {:error, Caxton.error()}
  def either(bytes, caps),
    do: if(Wasm.wasm?(bytes), do: load_wasm(bytes, caps), else: compile(bytes, caps))

  @doc "Loads a module that was evicted, or that was compiled on another node or by another version."
  @spec restore(Module.t(), Caps.t()) :: {:ok, term()} | {:error, Caxton.error()}
  def restore(%Module{version: 1, id: id} = module, caps) do
    Engine.ensure!()

    # Otherwise its source would be cached as another program, and run for everyone who calls that.
    with {:ok, {_source, own}} <- identify(module), ^id <- Plugin.tie(own, module.plugin) do
      load(module, Map.merge(caps, module.caps))
    else
      _ ->
        {:error,
         %CompileError{message: "the module is damaged: its source does not match its id"}}
    end
  end

  def restore(%Module{version: version}, _caps) do
    {:error,
     %CompileError{
       message: "the module has format version #{inspect(version)}; upgrade caxton_ex to run it"
     }}
  end

  @doc "As `restore/2`, unless it is loaded."
  @spec ensure(Module.t(), Caps.t()) :: {:ok, term()} | {:error, Caxton.error()}
  def ensure(module, caps),
    do: cached(module.id, Map.merge(caps, module.caps)) || restore(module, caps)

  @spec load_plugin(Module.t()) :: {:ok, term()} | {:error, Caxton.error()}
  def load_plugin(%{plugin: wasm} = module) do
    {id, caps} = {Plugin.id(wasm), %Caps{}}

    Wasm.load(
      nil,
      wasm,
      caps,
      fn -> cached(id, caps) end,
      &run(%{module | format: :wasm, id: id, source: ""}, caps, &1)
    )
  end

  defp admit(module, caps) do
    module =
      case caps.plugin do
        nil ->
          module

        %{wasm: wasm, sha256: sha256} ->
          %{module | id: Plugin.tie(module.id, wasm), plugin: wasm, engine_sha256: sha256}
      end

    with {:ok, exports} <- cached(module.id, caps) || load(module, caps),
         do: {:ok, %{module | exports: shared(exports)}}
  end

  defp identify(%{format: :wasm, source: wasm}), do: {:ok, {wasm, Wasm.id(wasm)}}
  defp identify(module), do: read_source(module.source)

  # The usual values as constants, which processes share.
  defp shared(exports),
    do: Enum.find([["default"], ["onMessage"], ["init", "onMessage"]], exports, &(&1 == exports))

  defp top_level(caps) do
    own = Map.take(caps, [:timeout, :fuel, :max_memory])
    if own == @usual, do: @usual, else: own
  end

  # UTF-16 takes at most twice the room, so nothing larger is even read.
  defp read(source, limit) when byte_size(source) > 2 * limit + 2, do: too_large(limit)

  defp read(source, limit) do
    case read_source(source) do
      {:ok, {text, _id}} when byte_size(text) > limit -> too_large(limit)
      {:ok, read} -> {:ok, read}
      {:error, message} -> {:error, %CompileError{message: message}}
    end
  end

  defp read_source(bytes),
    do: with(:slow <- Native.read_source(bytes), do: Native.read_source_slow(bytes))

  defp too_large(limit),
    do: {:error, %CompileError{message: "the source is larger than max_input, #{limit} bytes"}}

  # What loaded under wider caps is no proof that it would under these.
  defp cached(id, caps) do
    case Native.program(id) do
      {exports, fuel, memory} when fuel <= caps.fuel and memory <= caps.max_memory ->
        {:ok, exports}

      _ ->
        nil
    end
  end

  defp load(%{format: :wasm} = module, caps) do
    Wasm.load(
      module.source,
      module.plugin,
      caps,
      fn -> cached(module.id, caps) end,
      &run(%{module | source: ""}, caps, &1)
    )
  end

  defp load(module, caps) do
    plugin = module.plugin && Plugin.id(module.plugin)

    case run(module, caps, plugin) do
      {:ok, exports, _usage} ->
        {:ok, exports}

      {:error, %{kind: :syntax} = error} ->
        {:error, Syntax.locate(error, module.source, &run(%{module | source: &1}, caps, plugin))}

      {:error, error} ->
        {:error, error}
    end
  end

  # The snapshot is shared, so one caller's seed and clock must not shape it.
  defp run(module, caps, base) do
    caps = %{caps | seed: nil, now: nil, max_output: %Caps{}.max_output}

    call = %Call{
      mode: :load,
      module: module,
      globals: base,
      input: module.source,
      caps: caps,
      serve: &refuse/2
    }

    with {:error, error, _usage} <- Call.run(call), do: {:error, error}
  end

  defp refuse(_request, _job),
    do: {:error, :unavailable, "a module's top level cannot call the host"}
end
