defmodule Caxton.Toolchain do
  @moduledoc """
  Builds agents of one language, for `mix caxton.build`.

  Name your own in config, as a module or as the path of an executable. It takes priority over the bundled ones.

      config :caxton_ex, toolchains: [MyApp.Zig, "bin/caxton-swift"]

  [Languages](languages.md) has what an executable must do.
  """

  @typedoc "`capabilities` say what it does, such as `\"optimize\"`."
  @type info :: %{language: String.t(), description: String.t(), capabilities: [String.t()]}

  @typedoc "From 0, which is quickest to build, to 3."
  @type level :: 0..3

  @doc "Describes the toolchain."
  @callback info() :: info()

  @doc "Whether the folder holds a project of this language."
  @callback detect?(dir :: Path.t()) :: boolean()

  @doc "Whether its tools are there for a project in `dir`. An error says how to install them."
  @callback check(dir :: Path.t()) :: :ok | {:error, String.t()}

  @doc "Writes JavaScript or WebAssembly to `output`. Both paths are absolute."
  @callback build(dir :: Path.t(), output :: Path.t(), opts :: [optimize: level()]) ::
              :ok | {:error, String.t()}

  @doc "Removes what earlier builds left."
  @callback clean(dir :: Path.t()) :: :ok | {:error, String.t()}

  @optional_callbacks clean: 1
end
