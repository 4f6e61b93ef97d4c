defmodule Caxton.Store.Conformance do
  @moduledoc """
  The tests that every `Caxton.Store` adapter must pass.

      defmodule MyApp.StoreTest do
        use ExUnit.Case, async: true
        use Caxton.Store.Conformance

        setup do: %{store: {MyApp.Store, url: "…"}}
      end

  Each test works in a namespace of its own. A `@moduletag` must come before the `use`.
  For an adapter that has no conditional write, pass
  `conditional_write: false`; it must then say so, and not claim to be durable.
  """

  defmacro __using__(opts) do
    quote do
      describe "Caxton.Store.Conformance:" do
        defp conforming(%{store: spec}, more \\ []) do
          {adapter, opts} = if is_atom(spec), do: {spec, []}, else: spec
          opts = more ++ [namespace: "#{Base.encode16(:crypto.strong_rand_bytes(6))}/"] ++ opts

          tap(
            :"store #{System.unique_integer()}",
            &start_supervised!({Caxton.Store, name: &1, store: {adapter, opts}})
          )
        end

        defp conforming_keys(store, prefix, opts \\ []) do
          assert {:ok, {keys, cursor}} = Caxton.Store.list(store, prefix, opts)

          if cursor,
            do:
              Enum.sort(
                Enum.uniq(
                  keys ++ conforming_keys(store, prefix, Keyword.put(opts, :cursor, cursor))
                )
              ),
            else: Enum.sort(keys)
        end

        unquote(values())
        unquote(keys())

        unquote(
          if Keyword.get(opts, :conditional_write, true), do: conditions(), else: no_conditions()
        )
      end
    end
  end

  defp values do
    quote do
      test "stores, replaces, retrieves and deletes", context do
        store = conforming(context)

        assert {Caxton.Store.retrieve(store, "k"), Caxton.Store.exists(store, "k")} ==
                 {{:ok, nil}, {:ok, false}}

        for value <- [
              %{"a" => [1, 0.5, 2 ** 70, "é\0'"]},
              "",
              nil,
              String.duplicate("x", 1_000_000)
            ] do
          assert Caxton.Store.store(store, "k", value) == :ok

          assert {Caxton.Store.retrieve(store, "k"), Caxton.Store.exists(store, "k")} ==
                   {{:ok, value}, {:ok, true}}
        end

        assert [:ok, :ok] == for(_ <- 1..2, do: Caxton.Store.delete(store, "k"))
        assert Caxton.Store.exists(store, "k") == {:ok, false}
      end

      test "holds any bytes, as encryption needs", context do
        store = conforming(context, encryption_key: :crypto.strong_rand_bytes(32))
        assert Caxton.Store.store(store, "k", String.duplicate("x", 2_000)) == :ok
        assert Caxton.Store.retrieve(store, "k") == {:ok, String.duplicate("x", 2_000)}
      end

      test "works in batches", context do
        store = conforming(context)
        assert Caxton.Store.batch_store(store, [{"a", 0}, {"b", 2}, {"a", 1}]) == :ok

        assert Caxton.Store.batch_retrieve(store, ["b", "none", "a", "b"]) ==
                 {:ok, [2, nil, 1, 2]}
      end

      test "forgets a key after its TTL, unless it was stored again without one", context do
        store = conforming(context)
        assert Caxton.Store.batch_store(store, [{"brief", 1}, {"renewed", 1}], ttl: 50) == :ok
        assert Caxton.Store.store(store, "renewed", 2) == :ok
        assert Caxton.Store.store(store, "long", 3, ttl: 3_600_000) == :ok
        Process.sleep(60)

        assert Caxton.Store.batch_retrieve(store, ["brief", "renewed", "long"]) ==
                 {:ok, [nil, 2, 3]}

        assert conforming_keys(store, "") == ["long", "renewed"]
      end
    end
  end

  defp keys do
    quote do
      test "takes every key as the text that it is", context do
        store = conforming(context)

        keys =
          [
            "../up",
            "a/../b",
            "b",
            "/",
            "a//b",
            "a/",
            ".",
            "..",
            "%",
            "%25",
            "_",
            "*",
            "?",
            "[a]",
            "\\",
            "'; --",
            "\""
          ] ++
            [
              "a",
              "A",
              "a ",
              "a+",
              "a\0b",
              "a\nb",
              "<&>",
              "!21",
              "#?=",
              "é",
              "e\u0301",
              "ключ/鍵😀",
              String.duplicate("k", 600)
            ]

        for key <- keys, do: assert(Caxton.Store.store(store, key, key) == :ok)
        assert Caxton.Store.batch_retrieve(store, keys) == {:ok, keys}

        for prefix <- ["", "a", "a/", "%", "_", "*", "?", "[", "\\", ".", "'", "клю", "none"] do
          assert {prefix, conforming_keys(store, prefix)} ==
                   {prefix, Enum.sort(for key <- keys, String.starts_with?(key, prefix), do: key)}
        end
      end

      test "lists in pages", context do
        store = conforming(context)
        keys = for n <- 10..34, do: "page/#{n}"
        assert Caxton.Store.batch_store(store, for(key <- ["other" | keys], do: {key, 1})) == :ok
        assert conforming_keys(store, "page/", limit: 4) == keys
      end
    end
  end

  defp conditions do
    quote do
      test "writes on a condition", context do
        store = conforming(context)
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

      test "lets one of several racing writers win", context do
        store = conforming(context)

        for round <- 1..3 do
          {:ok, {_value, version}} = Caxton.Store.retrieve_versioned(store, "k")

          racers =
            for n <- 1..8,
                do: Task.async(fn -> Caxton.Store.store_if(store, "k", [round, n], version) end)

          assert racers |> Task.await_many(30_000) |> Enum.count(&match?({:ok, _}, &1)) == 1
        end
      end
    end
  end

  defp no_conditions do
    quote do
      test "says that it has no conditional write", context do
        store = conforming(context)
        assert {:error, %{reason: :unsupported}} = Caxton.Store.store_if(store, "k", 1, nil)
        %{adapter: adapter, handle: handle} = Caxton.Store.Opened.get(store)
        refute adapter.durable?(handle)
      end
    end
  end
end
