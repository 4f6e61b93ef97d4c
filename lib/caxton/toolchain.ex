defmodule Caxton.Toolchain do
  @moduledoc """
  The behaviour of a toolchain, which builds agents of one language for `mix caxton.build`.

  Name your own in config, as a module or as the path of an executable. Yours take priority over
  the bundled ones.

      config :caxton_ex, toolchains: [MyApp.Zig, "bin/caxton-swift"]

  [Languages](languages.md) says what an executable must do.
  """

  @typedoc "`capabilities` lists the toolchain's features, such as `\"optimize\"`."
  @type info :: %{language: String.t(), description: String.t(), capabilities: [String.t()]}

  @typedoc "The level of optimization, from 0, which is quickest to build, to 3."
  @type level :: 0..3

  @doc "Describes the toolchain."
  @callback info() :: info()

  @doc "Returns whether the folder holds a project of this language."
  @callback detect?(dir :: Path.t()) :: boolean()

  @doc "Checks that the tools for the project are installed. An error says how to get them."
  @callback check(dir :: Path.t()) :: :ok | {:error, String.t()}

  @doc "Writes JavaScript or WebAssembly to `output`. Both paths are absolute."
  @callback build(dir :: Path.t(), output :: Path.t(), opts :: [optimize: level()]) ::
              :ok | {:error, String.t()}

  @doc "Removes what earlier builds left."
  @callback clean(dir :: Path.t()) :: :ok | {:error, String.t()}

  @optional_callbacks clean: 1
end
