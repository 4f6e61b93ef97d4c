defmodule Caxton.Web.HttpdTest do
  # These hold OTP to the two undocumented parts of `:httpd` that the server relies on.
  use ExUnit.Case, async: true

  alias Caxton.Web.Httpd

  @listen %{port: 0, ip: {127, 0, 0, 1}, tls: nil, max_body: 100}

  setup do
    test = self()

    handler = fn _request ->
      send(test, {:served_by, self()})
      {200, [], ""}
    end

    server = start_supervised!(%{id: :server, start: {Httpd, :start_link, [@listen, handler]}})
    %{port: Httpd.url(server, @listen).port, handler: handler}
  end

  defp connect(port) do
    {:ok, socket} = :gen_tcp.connect(@listen.ip, port, [:binary, active: false])
    :ok = :gen_tcp.send(socket, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
    assert {:ok, "HTTP/1.1 200" <> _} = :gen_tcp.recv(socket, 0, 15_000)
    assert_receive {:served_by, connection}
    {socket, connection}
  end

  defp body_timer(connection) do
    {:dictionary, dictionary} = Process.info(connection, :dictionary)
    Map.new(dictionary)[{Httpd, :body_timer}]
  end

  test "the URL has the port that was given for port 0", %{port: port, handler: handler} do
    connect(port)

    assert Httpd.start_link(%{@listen | port: port}, handler) ==
             {:error, "cannot listen on port #{port}: address already in use"}
  end

  test "a body that never arrives ends its connection", %{port: port} do
    {socket, connection} = connect(port)
    assert body_timer(connection) == nil

    :ok = :gen_tcp.send(socket, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n1")
    timer = Caxton.Case.eventually(fn -> body_timer(connection) end)

    # The timer's message is sent by hand, to spare the wait.
    assert is_integer(Process.cancel_timer(timer))
    monitor = Process.monitor(connection)
    send(connection, :timeout)

    assert_receive {:DOWN, ^monitor, :process, _pid, _reason}
    refute_received {:served_by, _connection}
  end
end
