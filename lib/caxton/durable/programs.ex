defmodule Caxton.Durable.Programs do
  @moduledoc false
  # Stores each program once, however many durable agents run it, and deletes it after the last.
  #
  # A program has a `body`, a key for each agent that uses it, and a small `header` that names the
  # body. A new user writes its key and then rewrites the header. The last user to leave reads the
  # header, finds no user, and replaces the header only if it is unchanged. So one of the two always
  # notices the other.

  alias Caxton.{Native, Store, StoreError}
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry
  alias Caxton.Store.Binaries

  @doc "Returns a module's id as it is written in keys and records."
  @spec id(Caxton.Module.t()) :: String.t()
  def id(module), do: :binary.encode_hex(module.id)

  @doc "Returns what an agent's own records keep of a stored module."
  @spec without_source(Caxton.Module.t()) :: Caxton.Module.t()
  def without_source(module), do: %{module | source: "", plugin: nil}

  @doc "Makes an agent a user of a program, and stores the program if it is not there."
  @spec retain(Store.name(), String.t(), Caxton.Module.t()) :: :ok | {:error, StoreError.t()}
  def retain(store, agent, module) do
    with :ok <- Binaries.put(store, [{Keys.program_user(id(module), agent), Records.pack(true)}]) do
      claim(store, module)
    end
  end

  @doc "Ends an agent's use of a program, and deletes the program if that was the last."
  @spec release(Store.name(), String.t(), String.t()) :: :ok | {:error, StoreError.t()}
  def release(store, agent, id) do
    with :ok <- Binaries.delete(store, [Keys.program_user(id, agent)]),
         {:ok, header} <- Records.read(store, header_key(id)),
         {:ok, used?} <- any_user?(store, id, nil) do
      if used? or header == nil or header.value == nil, do: :ok, else: delete(store, id, header)
    end
  end

  @doc "Completes a module from `without_source/1`."
  @spec load(Store.name(), Caxton.Module.t()) :: Store.result(Caxton.Module.t())
  def load(store, module) do
    platform = Config.get(store)

    case Registry.Programs.lookup(platform, module.id) do
      {source, plugin} ->
        {:ok, %{module | source: source, plugin: plugin}}

      nil ->
        with {:ok, {source, plugin}} <- read_body(store, id(module)) do
          {:ok, Registry.Programs.share(platform, %{module | source: source, plugin: plugin})}
        end
    end
  end

  defp read_body(store, id) do
    case read_header(store, header_key(id)) do
      {:ok, %{value: body_key}} ->
        with {:ok, body} <- Records.fetch(store, body_key), do: {:ok, Records.to_term(body)}

      {:absent, _version} ->
        Records.damaged(header_key(id), "is missing")

      {:error, error} ->
        {:error, error}
    end
  end

  defp claim(store, module) do
    case touch(store, module) do
      {:absent, _header_version} -> upload_once(store, module)
      result -> result
    end
  end

  # Rewrites the header if the program is there. After a conflict it is enough that the program is
  # still there, since the header has changed.
  defp touch(store, module) do
    key = header_key(id(module))

    with {:ok, header} <- read_header(store, key) do
      case Binaries.put_if(store, key, Records.pack(header.value), header.version) do
        {:ok, _version} -> :ok
        {:error, %StoreError{reason: :conflict}} -> check_present(store, key)
        {:error, error} -> {:error, error}
      end
    end
  end

  defp check_present(store, key) do
    with {:ok, _header} <- read_header(store, key), do: :ok
  end

  defp read_header(store, key) do
    case Records.read(store, key) do
      {:ok, nil} -> {:absent, nil}
      {:ok, %{value: nil, version: version}} -> {:absent, version}
      header_or_error -> header_or_error
    end
  end

  # Agents that start together take turns, so that only the first writes the body.
  defp upload_once(store, module) do
    uploads = Config.get(store).tables.uploads

    if :ets.insert_new(uploads, {module.id, self()}) do
      try do
        upload(store, module)
      after
        :ets.delete(uploads, module.id)
      end
    else
      await_upload(uploads, module.id)
      claim(store, module)
    end
  end

  defp await_upload(uploads, id) do
    case :ets.lookup(uploads, id) do
      [{_id, uploader} = row] ->
        if Process.alive?(uploader), do: Process.sleep(2), else: :ets.delete_object(uploads, row)
        await_upload(uploads, id)

      [] ->
        :ok
    end
  end

  defp upload(store, module) do
    case touch(store, module) do
      {:absent, header_version} -> write_body(store, module, header_version)
      result -> result
    end
  end

  # Each upload has a key of its own, so that deleting an earlier body cannot touch it.
  defp write_body(store, module, header_version) do
    body_key = Keys.program(id(module), "body-" <> Native.uuid())
    body = Records.pack(Records.from_term({module.source, module.plugin}))

    with :ok <- Binaries.put(store, [{body_key, body}]),
         {:ok, _version} <-
           Binaries.put_if(store, header_key(id(module)), Records.pack(body_key), header_version) do
      :ok
    else
      {:error, %StoreError{reason: :conflict}} ->
        Binaries.delete(store, [body_key])
        upload(store, module)

      {:error, error} ->
        {:error, error}
    end
  end

  # A page may be empty and still have a cursor.
  defp any_user?(store, id, cursor) do
    case Binaries.list(store, Keys.program(id, "users/"), cursor, 1) do
      {:ok, {[], nil}} -> {:ok, false}
      {:ok, {[], cursor}} -> any_user?(store, id, cursor)
      {:ok, {_users, _cursor}} -> {:ok, true}
      {:error, error} -> {:error, error}
    end
  end

  # A store has no conditional delete. A conditional write that expires at once stands in for one.
  defp delete(store, id, header) do
    case Binaries.put_if(store, header_key(id), Records.pack(nil), header.version, 1) do
      {:ok, _version} ->
        Process.sleep(2)
        Binaries.delete(store, [header.value])

      {:error, %StoreError{reason: :conflict}} ->
        :ok

      {:error, error} ->
        {:error, error}
    end
  end

  defp header_key(id), do: Keys.program(id, "header")
end
