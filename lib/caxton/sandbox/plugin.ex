defmodule Caxton.Sandbox.Plugin do
  @moduledoc false
  # A JavaScript engine other than the bundled one. The host app chooses it, so it is trusted.

  alias Caxton.IncompatibleProviderError
  alias Caxton.Sandbox.{Engine, Wasm}

  @type t :: %{wasm: binary(), sha256: String.t()}

  @doc "Gives `nil` for the bundled engine, which ties a module to nothing."
  @spec validate(term()) :: {:ok, t() | nil} | {:error, String.t()}
  def validate(given) do
    with true <- is_binary(given),
         {:ok, wasm} <- if(Wasm.wasm?(given), do: {:ok, given}, else: File.read(given)),
         true <- Wasm.wasm?(wasm) do
      sha256 = Base.encode16(:crypto.hash(:sha256, wasm), case: :lower)
      {:ok, if(sha256 != Engine.ensure!(), do: %{wasm: wasm, sha256: sha256})}
    else
      {:error, reason} -> {:error, "a file that can be read (#{:file.format_error(reason)})"}
      false -> {:error, "a Javy plugin's WebAssembly, or its path"}
    end
  end

  @doc "What the plugin is called in the program cache."
  @spec id(binary()) :: binary()
  def id(wasm), do: :crypto.hash(:sha256, [254, wasm])

  @doc "The id of a program on a plugin."
  @spec tie(binary(), binary() | nil) :: binary()
  def tie(id, nil), do: id
  def tie(id, wasm), do: :crypto.hash(:sha256, [253, id(wasm), id])

  @spec check(Caxton.Module.t(), t() | nil) :: :ok | {:error, IncompatibleProviderError.t()}
  def check(%{plugin: nil}, nil), do: :ok
  def check(%{format: :wasm}, _plugin), do: :ok
  def check(%{engine_sha256: sha256}, %{sha256: sha256}), do: :ok

  def check(module, plugin) do
    got = if plugin, do: plugin.sha256, else: Engine.ensure!()
    {:error, %IncompatibleProviderError{expected: module.engine_sha256, got: got}}
  end
end
