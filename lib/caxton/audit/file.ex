defmodule Caxton.Audit.File do
  alias Caxton.Options

  @options [
    path: [
      required: true,
      type: :string,
      doc: "Older lines move to `path.1`, `path.2` and so on."
    ],
    max_bytes: [type: :count, default: 10 * 1024 * 1024, doc: "Of one file."],
    keep: [type: :count, default: 10, doc: "How many older files stay."]
  ]

  @moduledoc """
  The audit log in a file that only its owner can read, with rotation.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Audit

  @impl true
  def init(opts) do
    opts = Options.complete!(opts, @options)
    File.mkdir_p!(Path.dirname(opts.path))

    with {:error, reason} <- write("", opts),
         do: raise(File.Error, reason: reason, action: "write the audit log to", path: opts.path)
  end

  # The file is opened for each line, so that one which was moved or removed loses none.
  @impl true
  def write(line, %{path: path} = opts) do
    size = :filelib.file_size(path)
    full? = size > 0 and size + byte_size(line) > opts.max_bytes
    if full?, do: rotate(opts)

    with :ok <-
           if(full? or size == 0,
             do: with(:ok <- File.touch(path), do: File.chmod(path, 0o600)),
             else: :ok
           ),
         :ok <- File.write(path, line, [:append, :raw]),
         do: {:ok, opts}
  end

  defp rotate(%{path: path, keep: keep}) do
    for age <- (keep - 1)..1//-1, do: File.rename("#{path}.#{age}", "#{path}.#{age + 1}")
    File.rename(path, "#{path}.1")
  end
end
