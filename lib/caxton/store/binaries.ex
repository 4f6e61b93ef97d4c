defmodule Caxton.Store.Binaries do
  @moduledoc false
  # The one way to an adapter: checks keys, adds the namespace, encrypts, and makes an error of whatever goes wrong.

  alias Caxton.{Options, Store, StoreError}
  alias Caxton.Message.Fields
  alias Caxton.Store.Opened

  @max_batch 1_000
  # No JSON text and no record of ours begins so. The second byte is the format.
  @sealed <<0xC1, 1>>

  @spec get(Store.name(), [Store.key()]) :: Store.result([{binary(), Store.version()} | nil])
  def get(name, keys) do
    using(name, :get, keys, fn store ->
      with {:ok, found} <-
             if(keys == [],
               do: {:ok, []},
               else: store.adapter.batch_retrieve(store.handle, full(store, keys))
             ) do
        Caxton.UntilError.map(Enum.zip(keys, found), fn
          {_key, nil} ->
            {:ok, nil}

          {key, {value, version}} ->
            with {:ok, value} <- unseal(store.keys.(), key, value), do: {:ok, {value, version}}
        end)
      end
    end)
  end

  @spec put(Store.name(), [{Store.key(), binary()}], pos_integer() | nil) ::
          :ok | {:error, StoreError.t()}
  def put(name, items, ttl \\ nil) do
    using(name, :put, Enum.map(items, &elem(&1, 0)), fn store ->
      sealed =
        for {key, value} <- Map.new(items),
            do: {store.namespace <> key, seal(store.keys.(), key, value)}

      if items == [], do: :ok, else: store.adapter.batch_store(store.handle, sealed, expiry(ttl))
    end)
  end

  @spec put_if(Store.name(), Store.key(), binary(), Store.version() | nil, pos_integer() | nil) ::
          Store.result(Store.version())
  def put_if(name, key, value, version, ttl \\ nil) do
    using(name, :put_if, [key], fn store ->
      store.adapter.store_if(
        store.handle,
        store.namespace <> key,
        seal(store.keys.(), key, value),
        version,
        expiry(ttl)
      )
    end)
  end

  @spec delete(Store.name(), [Store.key()]) :: :ok | {:error, StoreError.t()}
  def delete(_name, []), do: :ok

  def delete(name, keys) do
    {some, rest} = Enum.split(keys, @max_batch)

    with :ok <- using(name, :delete, some, & &1.adapter.delete(&1.handle, full(&1, some))),
         do: delete(name, rest)
  end

  @spec list(Store.name(), String.t(), String.t() | nil, pos_integer()) ::
          Store.result({[Store.key()], String.t() | nil})
  def list(name, prefix, cursor, limit) do
    using(name, :list, if(prefix == "", do: [], else: [prefix]), fn store ->
      with {:ok, {keys, cursor}} <-
             store.adapter.list(store.handle, store.namespace <> prefix, cursor, limit),
           do: {:ok, {Enum.map(keys, &String.replace_prefix(&1, store.namespace, "")), cursor}}
    end)
  end

  @doc "Every page, sorted. More keys than `most` is an error."
  @spec list_all(Store.name(), String.t(), pos_integer() | :infinity) ::
          Store.result([Store.key()])
  def list_all(name, prefix, most \\ :infinity), do: pages(name, prefix, most, nil, MapSet.new())

  @spec sweep(Store.name()) :: term()
  def sweep(name), do: using(name, :sweep, [], & &1.adapter.sweep(&1.handle))

  @doc "For an adapter that has the sorted keys from its cursor on: the page, and the next cursor."
  @spec page([Store.key()], pos_integer()) :: {:ok, {[Store.key()], String.t() | nil}}
  def page(keys, limit) do
    {page, rest} = Enum.split(keys, limit)
    {:ok, {page, if(rest != [], do: List.last(page))}}
  end

  @doc "The keys of a page lie from the first of these, and below the second. A cursor cannot reach outside the prefix."
  @spec range(String.t(), String.t() | nil) :: {binary(), binary()}
  def range(prefix, cursor),
    do: {max(prefix, if(cursor, do: cursor <> <<0>>, else: "")), prefix <> <<255>>}

  @spec now() :: integer()
  def now, do: System.os_time(:millisecond)

  defp pages(name, prefix, most, cursor, found) do
    with {:ok, {keys, cursor}} <- list(name, prefix, cursor, @max_batch) do
      found = Enum.into(keys, found)

      cond do
        MapSet.size(found) > most ->
          {:error,
           %StoreError{
             reason: :invalid,
             detail: "there are more than #{most} keys; list them in pages"
           }}

        cursor == nil ->
          {:ok, Enum.sort(found)}

        true ->
          pages(name, prefix, most, cursor, found)
      end
    end
  end

  defp using(name, operation, keys, fun) do
    Caxton.Telemetry.span(:store, %{store: name, operation: operation, keys: length(keys)}, fn ->
      guarded(name, keys, fun)
    end)
  end

  defp guarded(name, keys, fun) do
    wrong = Enum.reject(keys, &(&1 != "" and Fields.label?(&1)))

    cond do
      wrong != [] ->
        {:error,
         %StoreError{
           reason: :invalid,
           detail: "a key is text of 1 to 1024 bytes, got: #{Options.show(hd(wrong))}"
         }}

      length(keys) > @max_batch ->
        {:error,
         %StoreError{reason: :invalid, detail: "a batch may have #{@max_batch} keys, and no more"}}

      store = Opened.get(name) ->
        with {:error, reason} <- fun.(store), do: {:error, error(reason)}

      true ->
        {:error, error("the store #{inspect(name)} is not running")}
    end
  catch
    # Neither is shown whole, since it could hold the values or the credentials.
    :exit, reason ->
      {:error,
       error(
         "its process is not there: #{with({why, _call} <- reason, do: why) |> Options.show()}"
       )}

    :error, reason ->
      {:error,
       error("its adapter raised #{inspect(Exception.normalize(:error, reason).__struct__)}")}
  end

  defp error(%StoreError{} = error), do: error
  defp error(reason) when reason in [:conflict, :unsupported], do: %StoreError{reason: reason}
  defp error(reason) when is_binary(reason), do: %StoreError{reason: :backend, detail: reason}
  defp error(reason) when is_exception(reason), do: error(Exception.message(reason))
  defp error(reason), do: error(Options.show(reason))

  defp full(store, keys), do: Enum.map(keys, &(store.namespace <> &1))
  defp expiry(ttl), do: ttl && now() + min(ttl, 2 ** 46)

  defp seal([], _key, value), do: value

  # The key is authenticated too, so a value cannot be moved to another.
  defp seal([secret | _older], key, value) do
    nonce = :crypto.strong_rand_bytes(12)
    {sealed, tag} = :crypto.crypto_one_time_aead(:aes_256_gcm, secret, nonce, value, key, true)
    <<@sealed, nonce::binary, tag::binary, sealed::binary>>
  end

  defp unseal(secrets, key, <<@sealed, nonce::binary-12, tag::binary-16, sealed::binary>>) do
    opened =
      Stream.map(
        secrets,
        &:crypto.crypto_one_time_aead(:aes_256_gcm, &1, nonce, sealed, key, tag, false)
      )

    if value = Enum.find(opened, &is_binary/1),
      do: {:ok, value},
      else: damaged("a value is encrypted, and no :encryption_key of this store opens it")
  end

  defp unseal([], _key, value), do: {:ok, value}

  defp unseal(_secrets, _key, _value),
    do: damaged("a value is not encrypted, and this store has an :encryption_key")

  defp damaged(detail), do: {:error, %StoreError{reason: :damaged, detail: detail}}
end
