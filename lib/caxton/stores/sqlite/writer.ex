defmodule Caxton.Stores.SQLite.Writer do
  @moduledoc false
  # Owns the connection. Whatever arrived during one transaction goes into the next.

  use GenServer

  alias Caxton.{Native, StoreError}
  alias Caxton.Store.Binaries

  @page_bytes 4096
  @max_group 1_000

  @spec start_link(map()) :: GenServer.on_start()
  def start_link(opts), do: GenServer.start_link(__MODULE__, opts)

  @doc "`address` is a table that holds the writer's pid."
  @spec run(:ets.table(), list()) :: {:ok, list()} | {:error, String.t()}
  def run(address, operations) do
    {writer, tag} = {:ets.lookup_element(address, :writer, 2), make_ref()}
    send(writer, {:run, {self(), tag}, operations})
    await(writer, tag)
  end

  # With no monitor, because a signal to a process on a dirty scheduler costs more than the write itself.
  defp await(writer, tag) do
    receive do
      {^tag, result} -> result
    after
      100 ->
        if Process.alive?(writer),
          do: await(writer, tag),
          else: receive(do: ({^tag, result} -> result), after: (0 -> {:error, "it has stopped"}))
    end
  end

  @impl true
  def init(%{path: path, max_bytes: max_bytes, address: address}) do
    Process.flag(:trap_exit, true)
    Process.flag(:message_queue_data, :off_heap)
    File.mkdir_p(Path.dirname(path))

    case Native.sqlite_open(path, max_bytes && min(div(max_bytes, @page_bytes) + 1, 0xFFFFFFFE)) do
      {:ok, database} ->
        :ets.insert(address, {:writer, self()})
        {:ok, {database, [], 0}}

      {:error, why} ->
        {:stop, %StoreError{reason: :backend, detail: "cannot open #{path}: #{why}"}}
    end
  end

  @impl true
  def handle_info({:run, from, operations}, {database, group, size}) do
    state = {database, [{from, operations} | group], size + 1}
    if size < @max_group, do: {:noreply, state, 0}, else: handle_info(:timeout, state)
  end

  def handle_info(_timeout, {database, group, _size}) do
    commit(database, Enum.reverse(group))
    {:noreply, {database, [], 0}}
  end

  @impl true
  def terminate(_reason, {database, _group, _size}), do: Native.sqlite_close(database)

  defp commit(_database, []), do: :ok

  defp commit(database, group) do
    case {Native.sqlite_apply(database, Enum.flat_map(group, &elem(&1, 1)), Binaries.now()),
          group} do
      {{:ok, answers}, _group} ->
        Enum.reduce(group, answers, fn {from, operations}, answers ->
          {own, rest} = Enum.split(answers, length(operations))
          GenServer.reply(from, {:ok, own})
          rest
        end)

      {error, [{from, _operations}]} ->
        GenServer.reply(from, error)

      # One caller's large write must not fail the others'.
      {_error, _group} ->
        Enum.each(group, &commit(database, [&1]))
    end
  end
end
