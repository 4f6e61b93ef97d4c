defmodule Caxton.Store.Conformance do
  @moduledoc """
  The tests that every `Caxton.Store` adapter must pass.

      defmodule MyApp.StoreTest do
        use ExUnit.Case, async: true
        use Caxton.Store.Conformance

        setup do: %{store: {MyApp.Store, url: "…"}}
      end

  Each test works in a namespace of its own. A `@moduletag` must come before the `use`.

  For an adapter that has no conditional write, pass `conditional_write: false`. Its `store_if`
  must then return `{:error, :unsupported}`, and it must not claim to be durable.
  """

  defmacro __using__(opts) do
    conditional_tests =
      if Keyword.get(opts, :conditional_write, true) do
        conditional_write_tests()
      else
        no_conditional_write_tests()
      end

    quote do
      describe "Caxton.Store.Conformance:" do
        unquote(support_functions())
        unquote(value_tests())
        unquote(key_tests())
        unquote(conditional_tests)
      end
    end
  end

  # These are defined in the user's module, so their names are chosen not to clash.
  defp support_functions do
    quote do
      defp start_conformance_store(%{store: spec}, extra_opts \\ []) do
        {adapter, opts} = if is_atom(spec), do: {spec, []}, else: spec
        namespace = Base.encode16(:crypto.strong_rand_bytes(6)) <> "/"
        opts = extra_opts ++ [namespace: namespace] ++ opts
        name = :"store #{System.unique_integer()}"
        start_supervised!({Caxton.Store, name: name, store: {adapter, opts}})
        name
      end

      defp list_conformance_keys(store, prefix, opts \\ []) do
        assert {:ok, {keys, cursor}} = Caxton.Store.list(store, prefix, opts)

        if cursor do
          rest = list_conformance_keys(store, prefix, Keyword.put(opts, :cursor, cursor))
          Enum.sort(Enum.uniq(keys ++ rest))
        else
          Enum.sort(keys)
        end
      end
    end
  end

  defp value_tests do
    quote do
      test "stores, replaces, retrieves and deletes", context do
        store = start_conformance_store(context)

        assert Caxton.Store.retrieve(store, "k") == {:ok, nil}
        assert Caxton.Store.exists(store, "k") == {:ok, false}

        nested = %{"a" => [1, 0.5, 2 ** 70, "é\0'"]}

        for value <- [nested, "", nil, String.duplicate("x", 1_000_000)] do
          assert Caxton.Store.store(store, "k", value) == :ok
          assert Caxton.Store.retrieve(store, "k") == {:ok, value}
          assert Caxton.Store.exists(store, "k") == {:ok, true}
        end

        assert Caxton.Store.delete(store, "k") == :ok
        # Deleting an absent key is not an error.
        assert Caxton.Store.delete(store, "k") == :ok
        assert Caxton.Store.exists(store, "k") == {:ok, false}
      end

      test "holds any bytes, as encryption needs", context do
        store = start_conformance_store(context, encryption_key: :crypto.strong_rand_bytes(32))
        assert Caxton.Store.store(store, "k", String.duplicate("x", 2_000)) == :ok
        assert Caxton.Store.retrieve(store, "k") == {:ok, String.duplicate("x", 2_000)}
      end

      test "works in batches", context do
        store = start_conformance_store(context)
        assert Caxton.Store.batch_store(store, [{"a", 0}, {"b", 2}, {"a", 1}]) == :ok

        assert Caxton.Store.batch_retrieve(store, ["b", "none", "a", "b"]) ==
                 {:ok, [2, nil, 1, 2]}
      end

      test "forgets a key after its TTL, unless it was stored again without one", context do
        store = start_conformance_store(context)
        assert Caxton.Store.batch_store(store, [{"brief", 1}, {"renewed", 1}], ttl: 50) == :ok
        assert Caxton.Store.store(store, "renewed", 2) == :ok
        assert Caxton.Store.store(store, "long", 3, ttl: 3_600_000) == :ok
        Process.sleep(60)

        assert Caxton.Store.batch_retrieve(store, ["brief", "renewed", "long"]) ==
                 {:ok, [nil, 2, 3]}

        assert list_conformance_keys(store, "") == ["long", "renewed"]
      end
    end
  end

  defp key_tests do
    quote do
      test "treats every key as literal text", context do
        store = start_conformance_store(context)

        paths = ["../up", "a/../b", "b", "/", "a//b", "a/", ".", ".."]
        wildcards = ["%", "%25", "_", "*", "?", "[a]"]
        escapes = ["\\", "'; --", "\"", "<&>", "!21", "#?="]
        lookalikes = ["a", "A", "a ", "a+", "a\0b", "a\nb", "é", "e\u0301"]
        others = ["ключ/鍵😀", String.duplicate("k", 600)]
        keys = paths ++ wildcards ++ escapes ++ lookalikes ++ others

        for key <- keys, do: assert(Caxton.Store.store(store, key, key) == :ok)
        assert Caxton.Store.batch_retrieve(store, keys) == {:ok, keys}

        for prefix <- ["", "a", "a/", "%", "_", "*", "?", "[", "\\", ".", "'", "клю", "none"] do
          expected = keys |> Enum.filter(&String.starts_with?(&1, prefix)) |> Enum.sort()
          # The prefix is compared too, so that a failure shows it.
          assert {prefix, list_conformance_keys(store, prefix)} == {prefix, expected}
        end
      end

      test "lists the keys that it has now, and none of another namespace", context do
        store = start_conformance_store(context)
        assert Caxton.Store.batch_store(store, [{"deleted", 1}, {"kept", 1}]) == :ok
        assert list_conformance_keys(store, "") == ["deleted", "kept"]

        assert Caxton.Store.delete(store, "deleted") == :ok
        assert Caxton.Store.store(store, "later", 1) == :ok
        assert list_conformance_keys(store, "") == ["kept", "later"]
        assert list_conformance_keys(start_conformance_store(context), "") == []
      end

      test "lists in pages", context do
        store = start_conformance_store(context)
        keys = for n <- 10..34, do: "page/#{n}"
        assert Caxton.Store.batch_store(store, for(key <- ["other" | keys], do: {key, 1})) == :ok
        assert list_conformance_keys(store, "page/", limit: 4) == keys
      end
    end
  end

  defp conditional_write_tests do
    quote do
      test "writes on a condition", context do
        store = start_conformance_store(context)
        assert {:ok, first} = Caxton.Store.store_if(store, "k", 1, nil)
        assert Caxton.Store.retrieve_versioned(store, "k") == {:ok, {1, first}}
        assert {:error, %{reason: :conflict}} = Caxton.Store.store_if(store, "k", 2, nil)
        assert {:ok, second} = Caxton.Store.store_if(store, "k", 2, first)
        assert {:error, %{reason: :conflict}} = Caxton.Store.store_if(store, "k", 3, first)
        assert {:error, %{reason: :conflict}} = Caxton.Store.store_if(store, "absent", 3, second)

        assert Caxton.Store.store(store, "k", 4, ttl: 1) == :ok
        Process.sleep(5)
        assert {:error, %{reason: :conflict}} = Caxton.Store.store_if(store, "k", 5, second)
        assert {:ok, _} = Caxton.Store.store_if(store, "k", 5, nil)
      end

      test "gives each of many concurrent writers its own result", context do
        store = start_conformance_store(context)

        write = fn n ->
          key = "k#{n}"
          assert {:ok, first} = Caxton.Store.store_if(store, key, 0, nil)
          assert {:ok, second} = Caxton.Store.store_if(store, key, n, first)
          assert {:error, %{reason: :conflict}} = Caxton.Store.store_if(store, key, -1, first)
          assert Caxton.Store.retrieve_versioned(store, key) == {:ok, {n, second}}
        end

        writers = for n <- 1..16, do: Task.async(fn -> write.(n) end)
        Task.await_many(writers, 30_000)
      end

      test "lets one of several racing writers win", context do
        store = start_conformance_store(context)

        for round <- 1..3 do
          {:ok, {_value, version}} = Caxton.Store.retrieve_versioned(store, "k")

          racers =
            for n <- 1..8 do
              Task.async(fn -> Caxton.Store.store_if(store, "k", [round, n], version) end)
            end

          assert racers |> Task.await_many(30_000) |> Enum.count(&match?({:ok, _}, &1)) == 1
        end
      end
    end
  end

  defp no_conditional_write_tests do
    quote do
      test "says that it has no conditional write", context do
        store = start_conformance_store(context)
        assert {:error, %{reason: :unsupported}} = Caxton.Store.store_if(store, "k", 1, nil)
        %{adapter: adapter, handle: handle} = Caxton.Store.Opened.get(store)
        refute adapter.durable?(handle)
      end
    end
  end
end
