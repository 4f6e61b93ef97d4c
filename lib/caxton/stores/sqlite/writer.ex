defmodule Caxton.Stores.SQLite.Writer do
  @moduledoc false
  # Owns the SQLite connection, and commits requests in groups. The requests that arrive during
  # one transaction all go into the next.

  use GenServer

  require Logger

  alias Caxton.{Log, Native, Processes, StoreError}
  alias Caxton.Store.Binaries

  @enforce_keys [:database]
  defstruct [:database, queued: [], count: 0]

  @typedoc "A table that holds the writer's pid, so that callers find it again after a restart."
  @type address :: :ets.table()
  @type request :: {{caller :: pid(), tag :: reference()}, operations :: list()}
  @typedoc "`queued` has the newest request first, and `count` is its length."
  @type t :: %__MODULE__{database: reference(), queued: [request()], count: non_neg_integer()}

  @page_bytes 4096
  @max_pages 0xFFFFFFFE
  @max_group 1_000
  @check_alive_every 100

  @doc "Creates an address, which the calling process owns."
  @spec new_address() :: address()
  def new_address, do: :ets.new(__MODULE__, [:public, read_concurrency: true])

  @spec start_link(map()) :: GenServer.on_start()
  def start_link(opts), do: GenServer.start_link(__MODULE__, opts)

  @doc "Runs the operations in one transaction, and returns an answer for each."
  @spec run(address(), list()) :: {:ok, list()} | {:error, String.t()}
  def run(address, operations) do
    writer = :ets.lookup_element(address, :writer, 2)
    tag = make_ref()
    send(writer, {:run, {self(), tag}, operations})
    await(writer, tag)
  end

  # The caller polls where `GenServer.call/3` would monitor. The writer is usually on a dirty
  # scheduler, and a monitor's signal to such a process costs more than the write itself.
  defp await(writer, tag) do
    receive do
      {^tag, result} -> result
    after
      @check_alive_every ->
        if Process.alive?(writer), do: await(writer, tag), else: last_reply(tag)
    end
  end

  # The writer may have replied just before it stopped.
  defp last_reply(tag) do
    receive do
      {^tag, result} -> result
    after
      0 -> {:error, "the SQLite writer has stopped"}
    end
  end

  @impl true
  def init(%{path: path, max_bytes: max_bytes, address: address}) do
    Processes.label({:caxton_store_writer, path})
    Process.flag(:trap_exit, true)
    Process.flag(:message_queue_data, :off_heap)
    # If this fails, opening the database reports it.
    File.mkdir_p(Path.dirname(path))

    case Native.sqlite_open(path, max_pages(max_bytes)) do
      {:ok, {database, foreign_tables}} ->
        warn_if_shared(path, foreign_tables)
        :ets.insert(address, {:writer, self()})
        {:ok, %__MODULE__{database: database}}

      {:error, reason} ->
        {:stop, %StoreError{reason: :backend, detail: "cannot open #{path}: #{explain(reason)}"}}
    end
  end

  defp explain({:sqlite, message}), do: message

  defp explain({:newer_format, version}) do
    "the database has format version #{version}; upgrade caxton_ex to open it"
  end

  defp explain({:foreign_tables, tables}) do
    "it #{sharing_danger(tables)} Set :path to a file that only Caxton uses."
  end

  defp warn_if_shared(_path, []), do: :ok

  defp warn_if_shared(path, tables) do
    Logger.warning("""
    Caxton: #{path} #{sharing_danger(tables)} To part them:
      1. Stop everything that uses the file, and back it up.
      2. Copy Caxton's table: sqlite3 #{shell_quote(path)} '.dump caxton_store' | sqlite3 NEW_FILE
      3. Set the store's :path to NEW_FILE, start, and check that the agents are back.
      4. Drop the old table: sqlite3 #{shell_quote(path)} 'DROP TABLE caxton_store'
    See the documentation of Caxton.Stores.SQLite.\
    """)
  end

  defp sharing_danger(tables) do
    "holds another program's tables (#{name_some(tables)}). Caxton has its own copy of SQLite, " <>
      "and two copies in one OS process do not see each other's locks, so sharing a file " <>
      "corrupts it."
  end

  defp name_some(tables) do
    {named, others} = Enum.split(tables, 3)
    names = Enum.map_join(named, ", ", &Log.escape/1)
    if others == [], do: names, else: "#{names} and #{length(others)} more"
  end

  defp shell_quote(path), do: "'" <> String.replace(path, "'", ~S('\'')) <> "'"

  defp max_pages(nil), do: nil
  defp max_pages(max_bytes), do: min(div(max_bytes, @page_bytes) + 1, @max_pages)

  @impl true
  def handle_info({:run, from, operations}, %{queued: queued, count: count} = state) do
    state = %{state | queued: [{from, operations} | queued], count: count + 1}

    if count < @max_group do
      # A timeout of 0 fires as soon as the mailbox is empty.
      {:noreply, state, 0}
    else
      {:noreply, flush(state)}
    end
  end

  # Any other message cancels the timeout, so it must flush the queue too.
  def handle_info(_timeout_or_other, state), do: {:noreply, flush(state)}

  @impl true
  def terminate(_reason, state), do: Native.sqlite_close(state.database)

  defp flush(state) do
    commit(state.database, Enum.reverse(state.queued))
    %{state | queued: [], count: 0}
  end

  defp commit(_database, []), do: :ok

  defp commit(database, requests) do
    operations = Enum.flat_map(requests, fn {_from, operations} -> operations end)

    case Native.sqlite_apply(database, operations, Binaries.now()) do
      {:ok, answers} -> reply_to_each(requests, answers)
      {:error, why} -> handle_failure(database, requests, why)
    end
  end

  defp reply_to_each([], _answers), do: :ok

  defp reply_to_each([{from, operations} | requests], answers) do
    {own, rest} = Enum.split(answers, length(operations))
    reply(from, {:ok, own})
    reply_to_each(requests, rest)
  end

  defp handle_failure(_database, [{from, _operations}], why), do: reply(from, {:error, why})

  # Each request is retried alone, so that one caller's large write does not fail the others.
  defp handle_failure(database, requests, _why), do: Enum.each(requests, &commit(database, [&1]))

  defp reply({caller, tag}, result), do: send(caller, {tag, result})
end
