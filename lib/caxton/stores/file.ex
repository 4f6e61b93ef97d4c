defmodule Caxton.Stores.File do
  alias Caxton.{Native, Options, StoreError, UntilError}
  alias Caxton.Store.Binaries

  @options [
    path: [required: true, type: :string, doc: "The folder, which is made if it is not there."]
  ]

  @moduledoc """
  A store that keeps each key in a file of its own.

  A write goes to a temporary file, which is synced and then renamed. A file is named by the hash
  of its key, so listing reads every file. That suits thousands of keys, but not millions. Use a
  local disk, because the store relies on file locks.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  # A file holds, in order: this magic, a CRC-32 of all that follows it, the expiry (0 for none),
  # the version, the key's length, the key, and the value.
  @magic <<"CAXF", 1>>
  # Listing reads only this much of a file, which is enough for the header and a usual key.
  @head_bytes 8192

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    folder = Path.expand(Options.validate!(opts, @options).path)
    File.mkdir_p!(Path.join(folder, "locks"))
    {:ok, folder, []}
  end

  @impl true
  def durable?(_folder), do: true

  @impl true
  def batch_retrieve(folder, keys) do
    UntilError.map(keys, fn key ->
      case read(folder, file_name(key)) do
        {:ok, nil} -> {:ok, nil}
        {:ok, entry} -> {:ok, {entry.value, entry.version}}
        {:error, reason} -> {:error, reason}
      end
    end)
  end

  @impl true
  def batch_store(folder, items, expiry) do
    write_item = fn {key, value} ->
      with_lock(folder, file_name(key), fn -> write(folder, key, value, expiry) end)
    end

    with {:ok, _versions} <- UntilError.map(items, write_item), do: :ok
  end

  @impl true
  def store_if(folder, key, value, expected, expiry) do
    name = file_name(key)

    with_lock(folder, name, fn ->
      case read(folder, name) do
        {:ok, nil} when expected == nil -> write(folder, key, value, expiry)
        {:ok, %{version: ^expected}} -> write(folder, key, value, expiry)
        {:ok, _other} -> {:error, :conflict}
        {:error, reason} -> {:error, reason}
      end
    end)
  end

  @impl true
  def delete(folder, keys) do
    remove_key = fn key ->
      name = file_name(key)
      with_lock(folder, name, fn -> remove(folder, name) end)
    end

    with {:ok, _removed} <- UntilError.map(keys, remove_key) do
      case sync_folder(folder) do
        :ok -> :ok
        {:error, reason} -> file_error(reason)
      end
    end
  end

  @impl true
  def list(folder, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, names} <- file_names(folder),
         {:ok, keys} <- UntilError.map(names, &read_key(folder, &1)) do
      keys
      |> Enum.filter(&(&1 != nil and &1 >= from and &1 < below))
      |> Enum.sort()
      |> Binaries.page(limit)
    end
  end

  @impl true
  def sweep(folder) do
    with {:ok, names} <- file_names(folder) do
      names
      |> Enum.filter(&(read_key(folder, &1) == {:ok, nil}))
      |> Enum.each(&remove_if_expired(folder, &1))
    end
  end

  # The file is read again under its lock, because it may have been rewritten meanwhile.
  defp remove_if_expired(folder, name) do
    with_lock(folder, name, fn ->
      if read(folder, name) == {:ok, nil}, do: remove(folder, name)
    end)
  end

  defp file_name(key), do: Base.encode16(:crypto.hash(:sha256, key), case: :lower)

  # The length of a hash tells keys' files from temporary files and from the folder of locks.
  defp file_names(folder) do
    case File.ls(folder) do
      {:ok, names} -> {:ok, Enum.filter(names, &(byte_size(&1) == 64))}
      {:error, reason} -> file_error(reason)
    end
  end

  # Returns `{:ok, nil}` if the file is absent or has expired.
  defp read(folder, name) do
    path = Path.join(folder, name)

    case File.read(path) do
      {:ok, bytes} -> decode(bytes, path)
      {:error, :enoent} -> absent(folder)
      {:error, reason} -> file_error(reason)
    end
  end

  defp decode(bytes, path) do
    with <<@magic, checksum::32, rest::binary>> <- bytes,
         ^checksum <- :erlang.crc32(rest),
         {:ok, entry} <- parse_entry(rest) do
      if live?(entry), do: {:ok, entry}, else: {:ok, nil}
    else
      _damaged -> {:error, %StoreError{reason: :damaged, detail: "the file #{path} is damaged"}}
    end
  end

  defp parse_entry(
         <<expiry::64, version::binary-36, size::16, key::binary-size(size), value::binary>>
       ) do
    {:ok, %{expiry: expiry, version: version, key: key, value: value}}
  end

  defp parse_entry(_truncated), do: :error

  defp live?(%{expiry: expiry}), do: expiry == 0 or expiry > Binaries.now()

  # Reads only the head of the file if it can. Otherwise a full read finds out what is wrong.
  defp read_key(folder, name) do
    path = Path.join(folder, name)

    with {:ok, {:ok, head}} <-
           File.open(path, [:read, :raw, :binary], &:file.read(&1, @head_bytes)),
         <<@magic, _checksum::32, rest::binary>> <- head,
         {:ok, entry} <- parse_entry(rest) do
      if live?(entry), do: {:ok, :binary.copy(entry.key)}, else: {:ok, nil}
    else
      _unreadable -> read_key_in_full(folder, name)
    end
  end

  defp read_key_in_full(folder, name) do
    case read(folder, name) do
      {:ok, nil} -> {:ok, nil}
      {:ok, entry} -> {:ok, entry.key}
      {:error, reason} -> {:error, reason}
    end
  end

  # A missing file is an absent key only while the store's folder is still there.
  defp absent(folder) do
    if File.dir?(Path.join(folder, "locks")) do
      {:ok, nil}
    else
      {:error, "the folder #{folder} has been removed"}
    end
  end

  defp write(folder, key, value, expiry) do
    path = Path.join(folder, file_name(key))
    temporary = path <> ".new"
    version = Native.uuid()
    entry = [<<expiry || 0::64>>, version, <<byte_size(key)::16>>, key, value]
    bytes = [@magic, <<:erlang.crc32(entry)::32>>, entry]

    with :ok <- File.write(temporary, bytes, [:raw, :sync]),
         :ok <- File.rename(temporary, path),
         :ok <- sync_folder(folder) do
      {:ok, version}
    else
      {:error, reason} ->
        File.rm(temporary)
        file_error(reason)
    end
  end

  defp remove(folder, name) do
    case File.rm(Path.join(folder, name)) do
      :ok -> {:ok, nil}
      {:error, :enoent} -> absent(folder)
      {:error, reason} -> file_error(reason)
    end
  end

  # A rename or a removal survives a crash only once the folder has been synced.
  defp sync_folder(folder) do
    with {:ok, directory} <- :file.open(folder, [:read, :raw, :directory]) do
      result = :file.sync(directory)
      :file.close(directory)
      result
    end
  end

  # Files whose names begin with the same two digits share a lock, so there are at most 256 locks.
  defp with_lock(folder, name, fun) do
    case Native.lock_file(Path.join([folder, "locks", binary_part(name, 0, 2)])) do
      # Another writer holds the lock.
      {:ok, nil} ->
        Process.sleep(1)
        with_lock(folder, name, fun)

      {:ok, lock} ->
        try do
          fun.()
        after
          Native.unlock_file(lock)
        end

      {:error, why} ->
        {:error, why}
    end
  end

  defp file_error(reason), do: {:error, to_string(:file.format_error(reason))}
end
