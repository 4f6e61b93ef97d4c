defmodule Caxton.TestRepo.Connection do
  @moduledoc false
  # A PostgreSQL client for a server on loopback that trusts the user "test". A parameter is a
  # binary, an integer or nil. Errors have the fields of Postgrex's that the store reads.

  @integer_types [20, 21, 23]
  @boolean_type 16

  def open(port) do
    startup = <<3::16, 0::16, "user\0test\0database\0postgres\0\0">>
    options = [:binary, active: false, nodelay: true]

    with {:ok, socket} <- :gen_tcp.connect({127, 0, 0, 1}, port, options) do
      case exchange(socket, [<<byte_size(startup) + 4::32>>, startup]) do
        {:ok, _result} ->
          {:ok, socket}

        {:error, reason} ->
          :gen_tcp.close(socket)
          {:error, reason}
      end
    end
  end

  def query(socket, sql, parameters) do
    count = <<length(parameters)::16>>

    formats =
      for parameter <- parameters, do: if(is_binary(parameter), do: <<1::16>>, else: <<0::16>>)

    values = Enum.map(parameters, &encode/1)

    # Parse, bind with binary results, describe, execute and sync.
    exchange(socket, [
      message(?P, [0, sql, 0, <<0::16>>]),
      message(?B, [0, 0, count, formats, count, values, <<1::16, 1::16>>]),
      message(?D, [?P, 0]),
      message(?E, [0, <<0::32>>]),
      message(?S, [])
    ])
  end

  defp encode(nil), do: <<-1::32>>
  defp encode(integer) when is_integer(integer), do: encode(Integer.to_string(integer))
  defp encode(binary), do: [<<byte_size(binary)::32>>, binary]

  defp message(type, body), do: [type, <<IO.iodata_length(body) + 4::32>>, body]

  defp exchange(socket, request) do
    with :ok <- :gen_tcp.send(socket, request),
         {:ok, messages} <- read(socket, "", []) do
      case messages do
        %{?E => [error | _]} -> {:error, error(error)}
        %{?T => [columns]} -> {:ok, %{rows: rows(columns, Map.get(messages, ?D, []))}}
        %{?C => ["ROLLBACK\0"]} -> {:ok, %{rows: nil, command: :rollback}}
        %{} -> {:ok, %{rows: nil}}
      end
    end
  end

  # Reads until the server is ready again, and groups the messages by their type.
  defp read(socket, buffer, messages) do
    case buffer do
      <<?Z, 5::32, _status>> ->
        {:ok, messages |> Enum.reverse() |> Enum.group_by(& &1.type, & &1.body)}

      <<type, size::32, body::binary-size(size - 4), rest::binary>> ->
        read(socket, rest, [%{type: type, body: body} | messages])

      _incomplete ->
        with {:ok, more} <- :gen_tcp.recv(socket, missing_bytes(buffer)) do
          read(socket, buffer <> more, messages)
        end
    end
  end

  defp missing_bytes(<<_type, size::32, body::binary>>), do: size - 4 - byte_size(body)
  defp missing_bytes(_no_header), do: 0

  defp error(body) do
    fields = for <<tag, text::binary>> <- String.split(body, "\0"), into: %{}, do: {tag, text}
    %{postgres: %{pg_code: fields[?C], message: fields[?M]}}
  end

  defp rows(<<_count::16, columns::binary>>, rows) do
    types = types(columns)
    for <<_count::16, row::binary>> <- rows, do: decode_row(types, row)
  end

  defp types(""), do: []

  defp types(columns) do
    [_name, <<_origin::48, type::32, _format::64, rest::binary>>] = :binary.split(columns, "\0")
    [type | types(rest)]
  end

  defp decode_row([], ""), do: []

  defp decode_row([_type | types], <<-1::signed-32, rest::binary>>) do
    [nil | decode_row(types, rest)]
  end

  defp decode_row([type | types], <<size::32, value::binary-size(size), rest::binary>>) do
    [decode(type, value) | decode_row(types, rest)]
  end

  defp decode(type, value) when type in @integer_types do
    bits = bit_size(value)
    <<integer::signed-size(bits)>> = value
    integer
  end

  defp decode(@boolean_type, value), do: value == <<1>>
  defp decode(_type, value), do: value
end

defmodule Caxton.TestRepo.Pool do
  @moduledoc false
  # Lends connections to callers in order. The connection of a caller that ends is closed, which
  # rolls back its transaction. An idle connection is nil until a caller needs it.

  use GenServer

  alias Caxton.TestRepo.Connection

  defstruct [:port, :checkout_timeout, :idle, waiting: [], lent: %{}]

  def start(name, port, opts), do: GenServer.start(__MODULE__, {port, opts}, name: name)

  @doc "Calls `fun` with a connection. It is an error if none is free in time."
  def with_connection(pool, fun) do
    with {:ok, loan, socket} <- GenServer.call(pool, :checkout, :infinity) do
      try do
        fun.(socket)
      after
        GenServer.cast(pool, {:checkin, loan})
      end
    end
  end

  @impl true
  def init({port, opts}) do
    opts = Keyword.validate!(opts, pool_size: 10, checkout_timeout: 15_000)
    idle = List.duplicate(nil, opts[:pool_size])
    {:ok, %__MODULE__{port: port, checkout_timeout: opts[:checkout_timeout], idle: idle}}
  end

  @impl true
  def handle_call(:checkout, {pid, _tag} = from, pool) do
    loan = Process.monitor(pid)
    timer = Process.send_after(self(), {:timeout, loan}, pool.checkout_timeout)
    {:noreply, lend(%{pool | waiting: pool.waiting ++ [{loan, from, timer}]})}
  end

  @impl true
  def handle_cast({:checkin, loan}, pool) do
    Process.demonitor(loan, [:flush])
    {socket, pool} = pop_in(pool.lent[loan])
    socket = if Port.info(socket), do: socket
    {:noreply, lend(%{pool | idle: [socket | pool.idle]})}
  end

  @impl true
  def handle_info({:DOWN, loan, :process, _pid, _reason}, pool) do
    case pop_in(pool.lent[loan]) do
      {nil, pool} ->
        {:noreply, %{pool | waiting: List.keydelete(pool.waiting, loan, 0)}}

      {socket, pool} ->
        :gen_tcp.close(socket)
        {:noreply, lend(%{pool | idle: pool.idle ++ [nil]})}
    end
  end

  def handle_info({:timeout, loan}, pool) do
    case List.keytake(pool.waiting, loan, 0) do
      {{^loan, from, _timer}, waiting} ->
        refuse(loan, from, "connection not available")
        {:noreply, %{pool | waiting: waiting}}

      nil ->
        {:noreply, pool}
    end
  end

  defp lend(%{idle: [socket | idle], waiting: [{loan, from, timer} | waiting]} = pool) do
    Process.cancel_timer(timer)

    case if(socket, do: {:ok, socket}, else: Connection.open(pool.port)) do
      {:ok, socket} ->
        GenServer.reply(from, {:ok, loan, socket})
        lend(%{pool | idle: idle, waiting: waiting, lent: Map.put(pool.lent, loan, socket)})

      {:error, reason} ->
        refuse(loan, from, "cannot connect: #{inspect(reason)}")
        lend(%{pool | waiting: waiting})
    end
  end

  defp lend(pool), do: pool

  defp refuse(loan, from, message) do
    Process.demonitor(loan, [:flush])
    GenServer.reply(from, {:error, %RuntimeError{message: message}})
  end
end

defmodule Caxton.TestRepo.Base do
  @moduledoc false
  # The part of an Ecto repo that the store and its tests call. `use` it to define a repo. Tests
  # that run at the same time each need their own, since a repo's pool has the repo's name.

  alias Caxton.TestRepo.{Connection, Pool}

  defmacro __using__(_opts) do
    quote do
      @base unquote(__MODULE__)

      @doc "Starts the pool, unlinked. Takes `pool_size:` (10) and `checkout_timeout:` (15,000)."
      def connect(port, opts \\ []), do: @base.connect(__MODULE__, port, opts)
      def stop, do: GenServer.stop(__MODULE__)
      def config, do: []
      def query(sql, parameters \\ [], _opts \\ []), do: @base.query(__MODULE__, sql, parameters)
      def transaction(fun), do: @base.transaction(__MODULE__, fun)
      def rollback(value), do: @base.rollback(__MODULE__, value)
      def in_transaction?, do: @base.in_transaction?(__MODULE__)

      defoverridable config: 0, query: 3
    end
  end

  def connect(repo, port, opts) do
    {:ok, _pool} = Pool.start(repo, port, opts)
    await_server(repo, 1_000)
  end

  # PostgreSQL listens before it accepts sessions.
  defp await_server(repo, tries) do
    case query(repo, "SELECT 1", []) do
      {:ok, _result} ->
        :ok

      {:error, _starting} when tries > 0 ->
        Process.sleep(10)
        await_server(repo, tries - 1)
    end
  end

  def query(repo, sql, parameters) do
    case Process.get({repo, :transaction}) do
      nil -> Pool.with_connection(repo, &Connection.query(&1, sql, parameters))
      {:open, socket} -> Connection.query(socket, sql, parameters)
      {:failed, _socket} -> raise "transaction rolling back"
    end
  end

  def in_transaction?(repo), do: Process.get({repo, :transaction}) != nil

  def rollback(repo, value) do
    if not in_transaction?(repo), do: raise("cannot call rollback outside of transaction")
    throw({repo, :rollback, value})
  end

  # As in Ecto, an inner transaction joins the outer one, and its failure fails both.
  def transaction(repo, fun) do
    if in_transaction?(repo) do
      run(repo, fun)
    else
      case Pool.with_connection(repo, &{:ok, run_outermost(repo, &1, fun)}) do
        {:ok, result} -> result
        {:error, no_connection} -> raise no_connection
      end
    end
  end

  defp run_outermost(repo, socket, fun) do
    {:ok, _result} = Connection.query(socket, "BEGIN", [])
    Process.put({repo, :transaction}, {:open, socket})

    with {:ok, value} <- run(repo, fun) do
      # After a statement has failed, PostgreSQL answers a commit by rolling back.
      case Connection.query(socket, "COMMIT", []) do
        {:ok, %{command: :rollback}} -> {:error, :rollback}
        {:ok, _result} -> {:ok, value}
        {:error, reason} -> raise "the commit failed: #{inspect(reason)}"
      end
    end
  after
    if match?({:failed, _socket}, Process.delete({repo, :transaction})) do
      Connection.query(socket, "ROLLBACK", [])
    end
  end

  defp run(repo, fun) do
    value = fun.()

    case Process.get({repo, :transaction}) do
      {:open, _socket} -> {:ok, value}
      {:failed, _socket} -> {:error, :rollback}
    end
  catch
    :throw, {^repo, :rollback, value} ->
      fail(repo)
      {:error, value}

    kind, reason ->
      fail(repo)
      :erlang.raise(kind, reason, __STACKTRACE__)
  end

  defp fail(repo) do
    {_status, socket} = Process.get({repo, :transaction})
    Process.put({repo, :transaction}, {:failed, socket})
  end
end

defmodule Caxton.TestRepo do
  @moduledoc false

  use Caxton.TestRepo.Base
end
