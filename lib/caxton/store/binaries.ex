defmodule Caxton.Store.Binaries do
  @moduledoc false
  # Every call to an adapter goes through here. This checks the keys, adds the namespace, encrypts
  # the values, and turns whatever goes wrong into a `Caxton.StoreError`.

  alias Caxton.{Log, Native, Options, Store, StoreError, Telemetry, UntilError}
  alias Caxton.Message.Fields
  alias Caxton.Sandbox.Scheduler
  alias Caxton.Store.{CrashLog, Encryption, Opened}

  @max_batch 1_000
  # About 2,000 years, which keeps an expiry within what every backend takes.
  @max_ttl 2 ** 46

  # For each unit of its weight, a tenant may have so many permits at a store. A call takes one, and
  # one more for each `@bytes_per_permit` that it writes.
  @permits_per_weight 128
  @bytes_per_permit 16 * 1024

  @doc """
  Makes the store calls of this process a tenant's.

  A tenant has only so much under way at once. So a store's queue stays short, and another tenant's
  commit does not wait behind all of this one's.
  """
  @spec work_for(String.t() | nil) :: :ok
  def work_for(tenant) do
    if tenant, do: Process.put({__MODULE__, :tenant}, tenant)
    :ok
  end

  @spec get(Store.name(), [Store.key()]) :: Store.result([{binary(), Store.version()} | nil])
  def get(name, keys), do: with_store(name, :get, keys, &read(&1, keys))

  defp read(_store, []), do: {:ok, []}

  defp read(store, keys) do
    with {:ok, found} <- store.adapter.batch_retrieve(store.handle, namespaced(store, keys)) do
      UntilError.map(Enum.zip(keys, found), &decrypt(store, &1))
    end
  end

  defp decrypt(_store, {_key, nil}), do: {:ok, nil}

  defp decrypt(store, {key, {stored, version}}) do
    with {:ok, value} <- Encryption.decrypt(store.keys.(), key, stored) do
      {:ok, {value, version}}
    end
  end

  @spec put(Store.name(), [{Store.key(), binary()}], pos_integer() | nil) ::
          :ok | {:error, StoreError.t()}
  def put(name, items, ttl \\ nil) do
    keys = Enum.map(items, fn {key, _value} -> key end)
    bytes = Enum.reduce(items, 0, fn {_key, value}, sum -> sum + byte_size(value) end)
    with_store(name, :put, keys, bytes, &write(&1, items, ttl))
  end

  defp write(_store, [], _ttl), do: :ok

  # An adapter takes distinct keys, so of two items with one key the last is kept.
  defp write(store, items, ttl) do
    stored =
      for {key, value} <- Map.new(items) do
        {store.namespace <> key, Encryption.encrypt(store.keys.(), key, value)}
      end

    store.adapter.batch_store(store.handle, stored, expiry(ttl))
  end

  @spec put_if(Store.name(), Store.key(), binary(), Store.version() | nil, pos_integer() | nil) ::
          Store.result(Store.version())
  def put_if(name, key, value, version, ttl \\ nil) do
    with_store(name, :put_if, [key], byte_size(value), fn store ->
      stored = Encryption.encrypt(store.keys.(), key, value)
      store.adapter.store_if(store.handle, store.namespace <> key, stored, version, expiry(ttl))
    end)
  end

  @doc """
  Returns whether the backend refuses a conditional write that has just been made with these
  arguments. Only one that ignores conditions lets it through a second time.
  """
  @spec honours_conditions?(Store.name(), Store.key(), binary(), Store.version() | nil) ::
          Store.result(boolean())
  def honours_conditions?(name, key, value, old_version) do
    with_store(name, :put_if, [key], byte_size(value), fn %{adapter: adapter} = store ->
      {full_key, stored} = {store.namespace <> key, Encryption.encrypt(store.keys.(), key, value)}

      if function_exported?(adapter, :honours_conditions?, 3) do
        adapter.honours_conditions?(store.handle, full_key, stored)
      else
        case adapter.store_if(store.handle, full_key, stored, old_version, nil) do
          {:ok, _version} -> {:ok, false}
          {:error, :conflict} -> {:ok, true}
          {:error, %StoreError{reason: :conflict}} -> {:ok, true}
          {:error, reason} -> {:error, reason}
        end
      end
    end)
  end

  @doc "Removes any number of keys, a batch at a time."
  @spec delete(Store.name(), [Store.key()]) :: :ok | {:error, StoreError.t()}
  def delete(_name, []), do: :ok

  def delete(name, keys) do
    {batch, rest} = Enum.split(keys, @max_batch)
    delete_batch = fn store -> store.adapter.delete(store.handle, namespaced(store, batch)) end

    with :ok <- with_store(name, :delete, batch, delete_batch), do: delete(name, rest)
  end

  @spec list(Store.name(), String.t(), String.t() | nil, pos_integer()) ::
          Store.result({[Store.key()], String.t() | nil})
  def list(name, prefix, cursor, limit) do
    # A prefix is checked as a key is, but it may be empty.
    checked = if prefix == "", do: [], else: [prefix]

    with_store(name, :list, checked, fn %{adapter: adapter, namespace: namespace} = store ->
      start = namespace <> prefix

      with {:ok, {keys, next}} <- adapter.list(store.handle, start, cursor, limit) do
        {:ok, {Enum.map(keys, &String.replace_prefix(&1, namespace, "")), next}}
      end
    end)
  end

  @doc "Returns the keys of every page, sorted. More keys than `most` is an error."
  @spec list_all(Store.name(), String.t(), pos_integer() | :infinity) ::
          Store.result([Store.key()])
  def list_all(name, prefix, most \\ :infinity) do
    list_pages(name, prefix, most, nil, MapSet.new())
  end

  defp list_pages(name, prefix, most, cursor, found) do
    with {:ok, {keys, next}} <- list(name, prefix, cursor, @max_batch) do
      found = Enum.into(keys, found)

      cond do
        MapSet.size(found) > most ->
          invalid("there are more than #{most} keys; list them in pages")

        next == nil ->
          {:ok, Enum.sort(found)}

        true ->
          list_pages(name, prefix, most, next, found)
      end
    end
  end

  @spec sweep(Store.name()) :: term()
  def sweep(name), do: with_store(name, :sweep, [], & &1.adapter.sweep(&1.handle))

  ## For adapters

  @doc "Takes the sorted keys from a cursor on, and returns a page of them and the next cursor."
  @spec page([Store.key()], pos_integer()) :: {:ok, {[Store.key()], String.t() | nil}}
  def page(keys, limit) do
    case Enum.split(keys, limit) do
      {page, []} -> {:ok, {page, nil}}
      {page, _more} -> {:ok, {page, List.last(page)}}
    end
  end

  @doc """
  Returns `{from, below}`, the bounds of the keys that a page may have.

  No cursor gives bounds that reach outside the prefix.
  """
  @spec range(String.t(), String.t() | nil) :: {binary(), binary()}
  def range(prefix, nil), do: {prefix, prefix <> <<255>>}
  def range(prefix, cursor), do: {max(prefix, cursor <> <<0>>), prefix <> <<255>>}

  @doc "Returns the time that expiries are compared with."
  @spec now() :: integer()
  def now, do: System.os_time(:millisecond)

  ## Calling the adapter

  defp with_store(name, operation, keys, bytes \\ 0, fun) do
    Telemetry.span(:store, %{store: name, operation: operation, keys: length(keys)}, fn ->
      with :ok <- check_keys(keys),
           {:ok, store} <- fetch_store(name) do
        call = fn -> call_adapter(store, name, operation, fun) end
        in_turn(Process.get({__MODULE__, :tenant}), name, bytes, call)
      end
    end)
  end

  defp in_turn(nil, _name, _bytes, call), do: call.()

  defp in_turn(tenant, name, bytes, call) do
    permits = @permits_per_weight * (Native.tenant_limits(tenant).weight || 1)
    semaphore = {"store #{name} for #{tenant}", permits}
    Scheduler.with_permits(semaphore, tenant, 1 + div(bytes, @bytes_per_permit), call)
  end

  defp check_keys(keys) do
    case Enum.reject(keys, &(&1 != "" and Fields.label?(&1))) do
      [wrong | _] ->
        invalid("a key is text of 1 to 1024 bytes, got: #{Options.show(wrong)}")

      [] when length(keys) > @max_batch ->
        invalid("a batch may have #{@max_batch} keys, and no more")

      [] ->
        :ok
    end
  end

  defp fetch_store(name) do
    case Opened.get(name) do
      nil -> {:error, store_error("the store #{inspect(name)} is not running")}
      store -> {:ok, store}
    end
  end

  defp call_adapter(store, name, operation, fun) do
    case fun.(store) do
      {:error, reason} -> {:error, store_error(reason)}
      result -> result
    end
  catch
    # Only the crash's name is shown, because its reason could hold values or credentials.
    kind, reason ->
      detail = crash_detail(kind, Log.crash_name(kind, reason))
      text = "the store #{inspect(name)} (#{inspect(store.adapter)}) failed in #{operation}"
      CrashLog.write(store.crash_log, "#{text}: #{detail}", __STACKTRACE__)
      {:error, store_error(detail)}
  end

  defp crash_detail(:error, name), do: "its adapter raised #{name}"
  defp crash_detail(:exit, name), do: "its process is not there: #{name}"
  defp crash_detail(:throw, name), do: "its adapter did not return: #{name}"

  defp store_error(%StoreError{} = error), do: error

  defp store_error(reason) when reason in [:conflict, :unsupported],
    do: %StoreError{reason: reason}

  defp store_error(text) when is_binary(text), do: %StoreError{reason: :backend, detail: text}
  defp store_error(error) when is_exception(error), do: store_error(Exception.message(error))
  defp store_error(reason), do: store_error(Options.show(reason))

  defp invalid(detail), do: {:error, %StoreError{reason: :invalid, detail: detail}}

  defp namespaced(store, keys), do: Enum.map(keys, &(store.namespace <> &1))

  defp expiry(nil), do: nil
  defp expiry(ttl), do: now() + min(ttl, @max_ttl)
end
