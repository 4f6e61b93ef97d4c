defmodule Caxton.Sandbox.Plugin do
  @moduledoc false
  # A JavaScript engine other than the bundled one. The host app chooses it, so it is trusted.

  alias Caxton.{CompileError, IncompatibleProviderError}
  alias Caxton.Sandbox.{Engine, Wasm}

  @type t :: %{wasm: binary(), sha256: String.t()}

  @expected "a Javy plugin's WebAssembly, or its path"

  @doc """
  Reads a plugin from its bytes or its path. The bundled engine is no plugin, and gives `nil`.
  """
  @spec validate(term()) :: {:ok, t() | nil} | {:error, String.t()}
  def validate(given) when is_binary(given) do
    if Wasm.wasm?(given), do: from_bytes(given), else: from_file(given)
  end

  def validate(_other), do: {:error, @expected}

  defp from_file(path) do
    case File.read(path) do
      {:ok, bytes} -> from_bytes(bytes)
      {:error, reason} -> {:error, "a file that can be read (#{:file.format_error(reason)})"}
    end
  end

  defp from_bytes(bytes) do
    sha256 = Base.encode16(:crypto.hash(:sha256, bytes), case: :lower)

    cond do
      not Wasm.wasm?(bytes) -> {:error, @expected}
      sha256 == Engine.ensure!() -> {:ok, nil}
      true -> {:ok, %{wasm: bytes, sha256: sha256}}
    end
  end

  # No text begins with the byte 253 or 254, so no JavaScript has one of these two ids.

  @doc "Returns a plugin's id in the program cache."
  @spec id(binary()) :: binary()
  def id(wasm), do: :crypto.hash(:sha256, [254, wasm])

  @doc "Returns the id that a program has when it runs on a plugin."
  @spec tie(binary(), binary() | nil) :: binary()
  def tie(id, nil), do: id
  def tie(id, wasm), do: :crypto.hash(:sha256, [253, id(wasm), id])

  @doc "Checks that a module was compiled for a runtime's plugin."
  @spec check(Caxton.Module.t(), t() | nil) :: :ok | {:error, IncompatibleProviderError.t()}
  def check(%{plugin: nil}, nil), do: :ok
  def check(%{format: :wasm}, _plugin), do: :ok
  def check(%{engine_sha256: sha256}, %{sha256: sha256}), do: :ok

  def check(module, plugin) do
    got = if plugin, do: plugin.sha256, else: Engine.ensure!()
    {:error, %IncompatibleProviderError{expected: module.engine_sha256, got: got}}
  end

  @doc "Checks that this version of Caxton knows a module's format, and then does `check/2`."
  @spec check_runnable(Caxton.Module.t(), t() | nil) ::
          :ok | {:error, CompileError.t() | IncompatibleProviderError.t()}
  def check_runnable(%{version: 1} = module, plugin), do: check(module, plugin)
  def check_runnable(module, _plugin), do: {:error, Caxton.Module.version_error(module)}
end
