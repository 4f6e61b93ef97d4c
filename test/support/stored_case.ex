defmodule Caxton.StoredCase do
  @moduledoc false
  # For tests of durable agents. Each gets a platform on a `Caxton.FlakyStore` of its own.

  use ExUnit.CaseTemplate

  import Caxton.Case

  alias Caxton.{Agent, FlakyStore}

  @adder "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + msg.content"

  using do
    quote do
      import Caxton.{Case, StoredCase}
      alias Caxton.{Agent, DeliveryError, FlakyStore, StoreError}
      @moduletag :tmp_dir
    end
  end

  setup %{tmp_dir: folder} do
    switch = FlakyStore.switch()
    store = {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch}
    %{switch: switch, store: store, platform: platform!(store: store)}
  end

  @doc "The source of an agent that adds up what it gets, and replies with the sum."
  def adder, do: @adder

  def durable!(platform, name, opts \\ []) do
    opts = if opts[:module], do: opts, else: Keyword.put_new(opts, :source, @adder)
    {:ok, _pid} = Agent.start([name: name, platform: platform, durable: true] ++ opts)
    {platform, name}
  end

  def restart_platform!(%{platform: platform, store: store}, opts \\ []) do
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, [name: platform, store: store] ++ opts})
  end

  def await_state(agent, state) do
    eventually(fn -> match?({:ok, %{state: ^state}}, Agent.info(agent)) end)
  end

  @doc "Waits until the store has had no call for longer than an agent puts off its tidying."
  def await_quiet(switch) do
    eventually(fn -> FlakyStore.count(switch, fn -> Process.sleep(600) end).calls == 0 end, 50)
  end

  def in_parallel(items, fun) do
    items |> Task.async_stream(fun, max_concurrency: 32, timeout: :infinity) |> Stream.run()
  end
end
