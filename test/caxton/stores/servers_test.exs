defmodule Caxton.Stores.PostgresTest do
  use Caxton.Case, async: true

  @moduletag :external
  use Caxton.Store.Conformance

  alias Caxton.Stores.Postgres

  defmodule Repo do
    use Caxton.TestRepo.Base
  end

  # The table has only the first migration.
  setup_all do
    Repo.connect(Caxton.Servers.postgres())
    on_exit(&Repo.stop/0)
    {:ok, _} = Repo.query(Postgres.up(table: "public.Agents"))
    %{store: {Postgres, repo: Repo, table: "public.Agents"}}
  end

  test "agents of a kind sleep, and wake for their timers and tasks", %{store: store} do
    Caxton.Carts.assert_sleep_works(store)
  end

  test "a table's name cannot hold SQL" do
    assert_raise ArgumentError, fn -> Postgres.up(table: ~s(a"; DROP TABLE b; --)) end
  end
end

defmodule Caxton.Stores.RedisTest do
  use Caxton.Case, async: true

  @moduletag :external
  use Caxton.Store.Conformance

  setup_all do
    {:ok, connection} = :eredis.start_link(~c"127.0.0.1", Caxton.Servers.redis())
    %{store: {Caxton.Stores.Redis, command: &:eredis.q(connection, &1)}}
  end

  test "agents of a kind sleep, and wake for their timers and tasks", %{store: store} do
    Caxton.Carts.assert_sleep_works(store)
  end
end

defmodule Caxton.Stores.MCPTest do
  use Caxton.Case, async: true

  @moduletag :external
  use Caxton.Store.Conformance, conditional_write: false

  setup_all do
    start_supervised!(
      {Caxton.Tools.MCP,
       name: __MODULE__, command: ["node", Path.expand("test/fixtures/mcp/state-server.js")]}
    )

    %{store: {Caxton.Stores.MCP, server: __MODULE__}}
  end
end

defmodule Caxton.Stores.S3Test do
  use Caxton.Case, async: true

  @moduletag :external
  use Caxton.Store.Conformance

  alias Caxton.Store
  alias Caxton.Stores.S3

  setup_all do
    endpoint = "http://127.0.0.1:#{Caxton.Servers.moto()}"

    {:ok, %{status: 200}} =
      Caxton.HTTP.request(:put, URI.parse("#{endpoint}/agents"), [], {"text/plain", ""}, %{
        timeout: 30_000,
        cacertfile: nil
      })

    %{
      store:
        {S3,
         bucket: "agents",
         endpoint: endpoint,
         credentials: fn -> %{access_key_id: "test", secret_access_key: "test"} end}
    }
  end

  test "agents of a kind sleep, and wake for their timers and tasks", %{store: store} do
    Caxton.Carts.assert_sleep_works(store)
  end

  test "a missing bucket is an error, and not an absent key", %{store: {S3, opts}} do
    start_supervised!(
      {Store, name: store = unique_atom("store"), store: {S3, [bucket: "missing"] ++ opts}}
    )

    assert {:error, %{reason: :backend, detail: "S3 answered 404 NoSuchBucket"}} =
             Store.retrieve(store, "k")
  end
end
