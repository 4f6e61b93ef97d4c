defmodule Caxton.Sandbox.Program do
  @moduledoc false
  # A module, together with the globals that its last good call left if it keeps them.

  alias Caxton.Native
  alias Caxton.Sandbox.{Caps, Loader}

  @enforce_keys [:module]
  defstruct [:module, :globals]

  @type t :: %__MODULE__{module: Caxton.Module.t(), globals: reference() | nil}

  @typedoc "A program as plain data, with its globals as compressed bytes."
  @type exported :: %{module: Caxton.Module.t(), globals: binary() | nil}

  @spec new(Caxton.Module.t()) :: t()
  def new(module), do: %__MODULE__{module: module}

  @spec exports?(t(), String.t()) :: boolean()
  def exports?(program, name), do: name in program.module.exports

  @doc "Replaces the globals, and frees the old ones."
  @spec put_globals(t(), reference() | nil) :: t()
  def put_globals(program, globals) do
    release(program)
    %{program | globals: globals}
  end

  @doc "Frees the globals now. They are large, and a garbage collection may be far off."
  @spec release(t()) :: :ok
  def release(%__MODULE__{globals: nil}), do: :ok
  def release(%__MODULE__{globals: globals}), do: Native.release(globals)

  @spec export(t()) :: {:ok, exported()} | {:error, String.t()}
  def export(%__MODULE__{module: module, globals: nil}),
    do: {:ok, %{module: module, globals: nil}}

  def export(%__MODULE__{module: module, globals: globals}) do
    with {:ok, bytes} <- Native.export_globals(globals) do
      {:ok, %{module: module, globals: :zlib.compress(bytes)}}
    end
  end

  @doc "Loads an exported program on this node."
  @spec load(exported(), Caps.t()) :: {:ok, t()} | {:error, String.t() | Exception.t()}
  def load(%{module: module, globals: nil}, caps) do
    with {:ok, _exports} <- Loader.ensure(module, caps), do: {:ok, new(module)}
  end

  def load(%{module: module, globals: compressed}, caps) do
    with {:ok, _exports} <- Loader.ensure(module, caps),
         bytes = :zlib.uncompress(compressed),
         {:ok, globals} <- Native.import_globals(module.id, bytes, caps.tenant) do
      {:ok, %__MODULE__{module: module, globals: globals}}
    end
  end
end
