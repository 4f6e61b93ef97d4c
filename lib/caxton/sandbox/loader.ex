defmodule Caxton.Sandbox.Loader do
  @moduledoc false
  # Turns source into a program in the node's cache.
  #
  # Loading a program is a call that runs its top level, and a call loads its program if that has
  # been evicted. So this module and `Call` use each other.

  alias Caxton.{CompileError, Module, Native, Telemetry}
  alias Caxton.Sandbox.{Attachment, Call, Caps, Engine, Plugin, Syntax, Wasm}

  @type compiled :: {:ok, Module.t()} | {:error, Caxton.error()}
  @type loaded :: {:ok, exports :: [String.t()]} | {:error, Caxton.error()}

  # Most modules have these values. As constants, they take no room in the processes that hold
  # them.
  @top_level_caps [:timeout, :fuel, :max_memory]
  @usual_caps Map.take(%Caps{}, @top_level_caps)
  @usual_exports [["default"], ["onMessage"], ["init", "onMessage"]]

  @typedoc "Loads JavaScript in that form."
  @type load :: (String.t(), Attachment.form() -> compiled())

  @doc "Reads the source, and has `prepare` load it, or load the JavaScript that it makes of it."
  @spec compile(binary(), Caps.t(), (String.t(), load() -> compiled())) :: compiled()
  def compile(source, caps, prepare \\ & &2.(&1, :module)) do
    metered(:javascript, source, caps, fn ->
      with {:ok, {text, _id} = read} <- read(source, caps.max_input) do
        prepare.(text, &load_javascript(Attachment.add(&1, &2, caps.modules), read, caps))
      end
    end)
  end

  defp load_javascript(source, {text_read, id_read}, caps) do
    id = if source == text_read, do: id_read, else: :crypto.hash(:sha256, source)

    module = %Module{
      id: id,
      source: source,
      engine_sha256: Engine.ensure!(),
      caps: top_level(caps)
    }

    load_new(module, caps)
  end

  @spec load_wasm(binary(), Caps.t()) :: compiled()
  def load_wasm(wasm, caps) do
    metered(:wasm, wasm, caps, fn ->
      with {:ok, module} <- Wasm.module(wasm, top_level(caps)), do: load_new(module, caps)
    end)
  end

  @doc "Compiles JavaScript or loads WebAssembly, whichever the bytes are."
  @spec either(binary(), Caps.t()) :: compiled()
  def either(bytes, caps) do
    if Wasm.wasm?(bytes), do: load_wasm(bytes, caps), else: compile(bytes, caps)
  end

  @doc "Loads a module that was evicted, or that another node or another version compiled."
  @spec restore(Module.t(), Caps.t()) :: loaded()
  def restore(%Module{version: 1} = module, caps) do
    Engine.ensure!()

    # Under a wrong id, this source would be run for everyone who calls the program of that id.
    if id_of_source(module) == {:ok, module.id} do
      load(module, Map.merge(caps, module.caps))
    else
      {:error, %CompileError{message: "the module is damaged: its source does not match its id"}}
    end
  end

  def restore(%Module{} = module, _caps), do: {:error, Module.version_error(module)}

  @doc "Does `restore/2`, unless the module is loaded already."
  @spec ensure(Module.t(), Caps.t()) :: loaded()
  def ensure(module, caps) do
    case cached(module.id, Map.merge(caps, module.caps)) do
      {:ok, exports} -> {:ok, exports}
      :missing -> restore(module, caps)
    end
  end

  @doc "Loads the plugin that a module is tied to."
  @spec load_plugin(Module.t()) :: loaded()
  def load_plugin(%Module{plugin: wasm} = module) do
    plugin = %{module | format: :wasm, id: Plugin.id(wasm), source: ""}
    caps = %Caps{}

    Wasm.load(
      nil,
      wasm,
      caps,
      fn -> cached(plugin.id, caps) end,
      &run_top_level(plugin, caps, &1)
    )
  end

  defp metered(format, bytes, %Caps{tenant: tenant}, compile) do
    metadata = %{format: format, bytes: byte_size(bytes), tenant: tenant}
    result = Telemetry.span(:compile, metadata, compile)
    Native.count_usage(tenant, :compiles, 1)
    if match?({:error, _error}, result), do: Native.count_usage(tenant, :failed_compiles, 1)
    result
  end

  defp load_new(module, caps) do
    module = tie_to_plugin(module, caps.plugin)

    with {:ok, exports} <- load_unless_cached(module, caps) do
      {:ok, %{module | exports: Enum.find(@usual_exports, exports, &(&1 == exports))}}
    end
  end

  defp load_unless_cached(module, caps) do
    case cached(module.id, caps) do
      {:ok, exports} -> {:ok, exports}
      :missing -> load(module, caps)
    end
  end

  defp tie_to_plugin(module, nil), do: module

  defp tie_to_plugin(module, %{wasm: wasm, sha256: sha256}) do
    %{module | id: Plugin.tie(module.id, wasm), plugin: wasm, engine_sha256: sha256}
  end

  defp id_of_source(%Module{format: :wasm} = module) do
    {:ok, Plugin.tie(Wasm.id(module.source), module.plugin)}
  end

  defp id_of_source(module) do
    with {:ok, {_text, id}} <- read_source(module.source),
         do: {:ok, Plugin.tie(id, module.plugin)}
  end

  defp top_level(caps) do
    own = Map.take(caps, @top_level_caps)
    if own == @usual_caps, do: @usual_caps, else: own
  end

  # UTF-16 takes at most twice the room of UTF-8, and a byte-order mark. Larger source is not
  # read.
  defp read(source, limit) when byte_size(source) > 2 * limit + 2, do: too_large(limit)

  defp read(source, limit) do
    case read_source(source) do
      {:ok, {text, _id}} when byte_size(text) > limit -> too_large(limit)
      {:ok, {text, id}} -> {:ok, {text, id}}
      {:error, message} -> {:error, %CompileError{message: message}}
    end
  end

  defp read_source(bytes) do
    case Native.read_source(bytes) do
      :slow -> Native.read_source_slow(bytes)
      result -> result
    end
  end

  defp too_large(limit) do
    {:error, %CompileError{message: "the source is larger than max_input, #{limit} bytes"}}
  end

  # A program that someone loaded under wider caps counts only if it would have fitted these.
  defp cached(id, caps) do
    case Native.program(id) do
      {exports, fuel, memory} when fuel <= caps.fuel and memory <= caps.max_memory ->
        {:ok, exports}

      _absent_or_too_costly ->
        :missing
    end
  end

  defp load(%Module{format: :wasm} = module, caps) do
    start_up = &run_top_level(%{module | source: ""}, caps, &1)
    Wasm.load(module.source, module.plugin, caps, fn -> cached(module.id, caps) end, start_up)
  end

  defp load(module, caps) do
    plugin_id = if module.plugin, do: Plugin.id(module.plugin)

    case run_top_level(module, caps, plugin_id) do
      {:error, %{kind: :syntax} = error} ->
        {:error, Syntax.locate(error, module.source)}

      loaded ->
        loaded
    end
  end

  # `base` is compiled WebAssembly, a plugin's id, or `nil` for the bundled engine.
  defp run_top_level(module, caps, base) do
    call = %Call{
      mode: :load,
      module: module,
      globals: base,
      input: module.source,
      # The snapshot is shared, so one caller's seed, clock, locality and grants must not shape it.
      caps: %{
        caps
        | seed: nil,
          now: nil,
          locale: nil,
          time_zone: nil,
          fetch: nil,
          max_output: %Caps{}.max_output
      },
      serve: &refuse/2
    }

    case Call.run(call) do
      {:ok, exports, _usage} -> {:ok, exports}
      {:error, error, _usage} -> {:error, error}
    end
  end

  defp refuse(_request, _job) do
    {:error, :unavailable, "a module's top level cannot call the host"}
  end
end
