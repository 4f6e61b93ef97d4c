defmodule Mix.Caxton.PrivateFile do
  @moduledoc false

  @doc "Replaces a file in one step with one that only its owner could ever read."
  @spec write!(Path.t(), iodata()) :: :ok
  def write!(path, content) do
    # A file cannot be created with a mode, so it is made where nobody else can open it.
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
