defmodule Caxton.Stores.File do
  alias Caxton.{Native, Options, StoreError}
  alias Caxton.Store.Binaries

  @options [
    path: [required: true, type: :string, doc: "The folder, which is made if it is not there."]
  ]

  @moduledoc """
  A file for each key, written beside its place, synced and renamed. Files are named by their key's hash, so listing
  reads every file: this suits thousands of keys, and not millions. Use a local disk, on which locks hold.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  # A file is this, a checksum of the rest, its expiry or 0, its version, its key's length, its key and its value.
  @magic <<"CAXF", 1>>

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
    Caxton.UntilError.map(keys, fn key ->
      with {:ok, {_key, value, version}} <- read(folder, name(key)), do: {:ok, {value, version}}
    end)
  end

  @impl true
  def batch_store(folder, items, expiry) do
    write_one = fn {key, value} ->
      locked(folder, name(key), fn -> write(folder, key, value, expiry) end)
    end

    with {:ok, _versions} <- Caxton.UntilError.map(items, write_one), do: :ok
  end

  @impl true
  def store_if(folder, key, value, expected, expiry) do
    locked(folder, name(key), fn ->
      with {:ok, found} <- read(folder, name(key)) do
        if (found && elem(found, 2)) == expected,
          do: write(folder, key, value, expiry),
          else: {:error, :conflict}
      end
    end)
  end

  @impl true
  def delete(folder, keys) do
    with {:ok, _} <-
           Caxton.UntilError.map(
             keys,
             &locked(folder, name(&1), fn -> remove(folder, name(&1)) end)
           ),
         do: explained(sync(folder))
  end

  @impl true
  def list(folder, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, names} <- names(folder),
         {:ok, keys} <- Caxton.UntilError.map(names, &read_key(folder, &1)),
         do:
           Binaries.page(
             Enum.sort(for key <- keys, key != nil and key >= from and key < below, do: key),
             limit
           )
  end

  @impl true
  def sweep(folder) do
    with {:ok, names} <- names(folder) do
      for name <- names,
          read_key(folder, name) == {:ok, nil},
          do:
            locked(folder, name, fn ->
              with {:ok, nil} <- read(folder, name), do: remove(folder, name)
            end)
    end
  end

  defp name(key), do: Base.encode16(:crypto.hash(:sha256, key), case: :lower)

  defp names(folder) do
    with {:ok, names} <- explained(File.ls(folder)),
         do: {:ok, Enum.filter(names, &(byte_size(&1) == 64))}
  end

  defp read(folder, name) do
    with {:ok, bytes} <- File.read(Path.join(folder, name)),
         <<@magic, checksum::32, rest::binary>> <- bytes,
         ^checksum <- :erlang.crc32(rest),
         <<expiry::64, version::binary-36, size::16, key::binary-size(size), value::binary>> <-
           rest do
      {:ok, if(live?(expiry), do: {key, value, version})}
    else
      {:error, reason} ->
        absent(folder, reason)

      _damaged ->
        {:error,
         %StoreError{reason: :damaged, detail: "the file #{Path.join(folder, name)} is damaged"}}
    end
  end

  defp read_key(folder, name) do
    case File.open(Path.join(folder, name), [:read, :raw, :binary], &:file.read(&1, 8192)) do
      {:ok,
       {:ok,
        <<@magic, _checksum::32, expiry::64, _version::binary-36, size::16,
          key::binary-size(size), _::binary>>}} ->
        {:ok, if(live?(expiry), do: :binary.copy(key))}

      _other ->
        with {:ok, {key, _value, _version}} <- read(folder, name), do: {:ok, key}
    end
  end

  # A folder that has gone is a failure, and not an empty store.
  defp absent(folder, :enoent),
    do:
      if(File.dir?(Path.join(folder, "locks")),
        do: {:ok, nil},
        else: {:error, "the folder #{folder} has gone"}
      )

  defp absent(_folder, reason), do: explained({:error, reason})

  defp live?(expiry), do: expiry == 0 or expiry > Binaries.now()

  defp write(folder, key, value, expiry) do
    {path, version} = {Path.join(folder, name(key)), Native.uuid()}
    rest = [<<expiry || 0::64>>, version, <<byte_size(key)::16>>, key, value]

    with :ok <-
           File.write(path <> ".new", [@magic, <<:erlang.crc32(rest)::32>> | rest], [:raw, :sync]),
         :ok <- File.rename(path <> ".new", path),
         :ok <- sync(folder) do
      {:ok, version}
    else
      error ->
        File.rm(path <> ".new")
        explained(error)
    end
  end

  defp remove(folder, name) do
    with {:error, reason} <- File.rm(Path.join(folder, name)) do
      absent(folder, reason)
    else
      :ok -> {:ok, nil}
    end
  end

  defp sync(folder) do
    with {:ok, directory} <- :file.open(folder, [:read, :raw, :directory]),
         do: tap(:file.sync(directory), fn _ -> :file.close(directory) end)
  end

  defp locked(folder, name, fun) do
    case Native.lock_file(Path.join([folder, "locks", binary_part(name, 0, 2)])) do
      {:ok, nil} ->
        Process.sleep(1)
        locked(folder, name, fun)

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

  defp explained({:error, reason}), do: {:error, to_string(:file.format_error(reason))}
  defp explained(ok), do: ok
end
