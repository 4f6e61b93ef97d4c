defmodule Caxton.Audit.File do
  alias Caxton.Options

  @options [
    path: [
      required: true,
      type: :string,
      doc: "The file to write. Older lines move to `path.1`, `path.2` and so on."
    ],
    max_bytes: [type: :count, default: 10 * 1024 * 1024, doc: "The most bytes in one file."],
    keep: [type: :count, default: 10, doc: "How many older files are kept."]
  ]

  @moduledoc """
  Writes the audit log to a file that only its owner can read, and rotates the file.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Audit

  require Logger

  @impl true
  def init(opts) do
    opts = Options.complete!(opts, @options)
    File.mkdir_p!(Path.dirname(opts.path))

    case write("", opts) do
      {:ok, opts} ->
        {:ok, opts}

      {:error, reason} ->
        raise File.Error, reason: reason, action: "write the audit log to", path: opts.path
    end
  end

  # The file is opened for each line, so that no line is lost if the file is moved or removed.
  @impl true
  def write(line, opts) do
    with :ok <- make_room(opts, byte_size(line)),
         :ok <- File.write(opts.path, line, [:append, :raw]) do
      {:ok, opts}
    end
  end

  defp make_room(opts, bytes) do
    case :filelib.file_size(opts.path) do
      0 ->
        create(opts.path)

      size when size + bytes > opts.max_bytes ->
        rotate(opts)
        create(opts.path)

      _size ->
        :ok
    end
  end

  defp create(path) do
    with :ok <- File.touch(path), do: File.chmod(path, 0o600)
  end

  defp rotate(%{path: path, keep: keep}) do
    Enum.each((keep - 1)..1//-1, &rename("#{path}.#{&1}", "#{path}.#{&1 + 1}"))
    rename(path, "#{path}.1")
  end

  # A file that grows too large is better than a lost line, so a failure does not stop the write.
  defp rename(from, to) do
    case File.rename(from, to) do
      :ok ->
        :ok

      {:error, :enoent} ->
        :ok

      {:error, reason} ->
        Logger.warning("Caxton: cannot rotate #{from}: #{:file.format_error(reason)}")
    end
  end
end
