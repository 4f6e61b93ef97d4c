defmodule Caxton.Toolchains.Javy do
  @moduledoc false
  # Turns a script into portable WebAssembly with native/caxton_javy. Cargo builds that tool when
  # it is first needed.

  alias Caxton.Toolchains.Command

  @crate Path.expand("../../../native/caxton_javy", __DIR__)

  @doc "Builds a `static` or `dynamic` module. A dynamic module's plugin is written beside it."
  @spec build(String.t(), Path.t(), Path.t() | nil, Path.t()) :: :ok | {:error, String.t()}
  def build(linking, script, plugin, output) do
    plugin = plugin || Application.app_dir(:caxton_ex, "priv/javy_plugin.wasm")

    with :ok <- run([linking, plugin, script, output]) do
      if linking == "dynamic", do: run(["init", plugin, plugin_beside(output)]), else: :ok
    end
  end

  @doc "Returns the path of the plugin that goes with the dynamic module at `output`."
  @spec plugin_beside(Path.t()) :: Path.t()
  def plugin_beside(output), do: Path.rootname(output, ".wasm") <> ".plugin.wasm"

  defp run(args) do
    manifest = Path.join(@crate, "Cargo.toml")
    paths = ["--manifest-path", manifest, "--target-dir", Command.cargo_folder("javy")]
    advice = "install Rust 1.95 or later: https://rustup.rs"

    with :ok <- Command.check_installed("cargo", advice) do
      Command.run("cargo", ~w(run --quiet --release --locked) ++ paths ++ ["--" | args])
    end
  end
end
