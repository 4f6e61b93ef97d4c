defmodule Mix.Caxton.PrivateFile do
  @moduledoc false

  @doc "Writes a file in one step. Only its owner can read it, even while it is being written."
  @spec write!(Path.t(), iodata()) :: :ok
  def write!(path, content) do
    # A file cannot be created with a mode, so it is made in a folder that nobody else can open.
    folder = "#{path}.#{System.pid()}"
    File.mkdir!(folder)

    try do
      File.chmod!(folder, 0o700)
      partial = Path.join(folder, "partial")
      File.write!(partial, content, [:exclusive])
      File.chmod!(partial, 0o600)
      File.rename!(partial, path)
    after
      File.rm_rf(folder)
    end
  end
end
