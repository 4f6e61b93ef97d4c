defmodule Caxton.Durable.StoreUsage do
  @moduledoc false
  # Measures the bytes that a tenant has in a store, by reading them.
  #
  # They are its agents' `ctx.store`, and the records of its durable agents. The mail of an agent
  # that runs is left out, because it counts as memory.

  alias Caxton.{Store, StoreError, UntilError}
  alias Caxton.Durable.{Keys, Owner, Records}
  alias Caxton.Store.{Binaries, Guests}

  @page 1_000
  @max_read 200
  @bytes_per_read 8 * 1024 * 1024

  @spec measure(Store.name(), String.t()) :: Store.result(non_neg_integer())
  def measure(store, tenant) do
    with {:ok, data} <- size_under(store, Guests.prefix(tenant), &Function.identity/1) do
      reduce_pages(store, Keys.tenant_agents(tenant), data, fn keys, total ->
        UntilError.reduce(keys, total, &add_agent(store, tenant, Keys.last_name(&1), &2))
      end)
    end
  end

  @doc "Returns the bytes that these keys take now, with their values."
  @spec size_of(Store.name(), [Store.key()]) :: Store.result(non_neg_integer())
  def size_of(store, keys), do: add_sizes(store, keys, 4, 0)

  @doc "Folds `fun` over the pages of the keys under a prefix."
  @spec reduce_pages(Store.name(), String.t(), acc, ([Store.key()], acc -> Store.result(acc))) ::
          Store.result(acc)
        when acc: term()
  def reduce_pages(store, prefix, acc, fun), do: reduce_pages(store, prefix, nil, acc, fun)

  defp reduce_pages(store, prefix, cursor, acc, fun) do
    case Binaries.list(store, prefix, cursor, @page) do
      {:ok, {keys, nil}} ->
        fun.(keys, acc)

      {:ok, {keys, next}} ->
        with {:ok, acc} <- fun.(keys, acc), do: reduce_pages(store, prefix, next, acc, fun)

      # The prefix is longer than any key can be.
      {:error, %StoreError{reason: :invalid}} ->
        {:ok, acc}

      {:error, error} ->
        {:error, error}
    end
  end

  # The index may still have a name that has been erased, and is another tenant's now.
  defp add_agent(store, tenant, name, total) do
    with {:ok, true} <- Owner.of_tenant(store, name, tenant),
         {:ok, size} <- size_under(store, Keys.agent(name), counted_keys(store, name)) do
      {:ok, total + size}
    else
      {:ok, false} -> {:ok, total}
      {:error, error} -> {:error, error}
    end
  end

  defp counted_keys(store, name) do
    case Records.read(store, Keys.journal(name)) do
      {:ok, %{value: %{"status" => status}}} when status in ~w(stopped ending ended) ->
        &Function.identity/1

      _may_be_running ->
        mail = [Keys.inbox(name, ""), Keys.drop_box(name, "")]
        fn keys -> Enum.reject(keys, &String.starts_with?(&1, mail)) end
    end
  end

  defp size_under(store, prefix, select) do
    reduce_pages(store, prefix, 0, &add_sizes(store, select.(&1), 4, &2))
  end

  # Values may be large, so each read is sized by the largest value of the one before.
  defp add_sizes(_store, [], _count, total), do: {:ok, total}

  defp add_sizes(store, keys, count, total) do
    {batch, rest} = Enum.split(keys, count)

    with {:ok, found} <- Binaries.get(store, batch) do
      sizes = for {key, {value, _version}} <- Enum.zip(batch, found), do: size(key, value)
      fitting = div(@bytes_per_read, Enum.max([1 | sizes]))
      next = Enum.min([@max_read, 2 * count, max(fitting, 1)])
      add_sizes(store, rest, next, total + Enum.sum(sizes))
    end
  end

  defp size(key, value), do: byte_size(key) + byte_size(value)
end
