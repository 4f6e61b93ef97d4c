defmodule Caxton.Toolchains.Javy do
  @moduledoc false
  # Portable WebAssembly, by way of native/caxton_javy, which is built when it is first needed.

  alias Caxton.Toolchains.Command

  @crate Path.expand("../../../native/caxton_javy", __DIR__)

  @doc "A dynamic module's plugin is written beside it."
  @spec build(String.t(), Path.t(), Path.t() | nil, Path.t()) :: :ok | {:error, String.t()}
  def build(linking, script, plugin, output) do
    plugin = plugin || Application.app_dir(:caxton_ex, "priv/javy_plugin.wasm")

    with :ok <- run([linking, plugin, script, output]),
         do: if(linking == "dynamic", do: run(["init", plugin, plugin_beside(output)]), else: :ok)
  end

  @spec plugin_beside(Path.t()) :: Path.t()
  def plugin_beside(output), do: Path.rootname(output, ".wasm") <> ".plugin.wasm"

  defp run(args) do
    tool = ~w(run --quiet --release --locked --manifest-path) ++ [Path.join(@crate, "Cargo.toml")]

    with :ok <-
           Command.need(
             System.find_executable("cargo"),
             "install Rust 1.95 or later: https://rustup.rs"
           ),
         do:
           Command.run(
             "cargo",
             tool ++ ["--target-dir", Command.cargo_folder("javy"), "--" | args]
           )
  end
end
