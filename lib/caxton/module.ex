defmodule Caxton.Module do
  @moduledoc """
  A compiled program, as plain data that `:erlang.term_to_binary/1` round-trips.

  It holds the source and no machine state. A node that has not seen it loads it on its first
  call, so it still runs after an upgrade of the bundled engine.

    * `version` is the format of this struct.
    * `source` is UTF-8 text or WebAssembly, as `format` says, and `id` is a SHA-256 of it.
    * `engine_sha256` is the SHA-256 of the engine that compiled it.
    * `plugin` is the WebAssembly of the [plugin](plugins.md) that it is tied to, if any.
    * `exports` lists the entry points that it has, and is empty for a script or a WASI command.
    * `caps` are the caps under which its top level runs.
  """

  @derive {Inspect, only: [:version, :format, :exports]}
  @enforce_keys [:id, :source, :engine_sha256, :caps]
  defstruct [version: 1, format: :javascript, plugin: nil, exports: []] ++ @enforce_keys

  @type t :: %__MODULE__{
          version: pos_integer(),
          format: :javascript | :wasm,
          plugin: binary() | nil,
          id: <<_::256>>,
          source: binary(),
          engine_sha256: String.t(),
          exports: [String.t()],
          caps: %{timeout: timeout(), fuel: pos_integer() | :infinity, max_memory: pos_integer()}
        }

  @doc false
  @spec version_error(t()) :: Caxton.CompileError.t()
  def version_error(%{version: version}) do
    message = "the module has format version #{inspect(version)}; upgrade caxton_ex to run it"
    %Caxton.CompileError{message: message}
  end
end
