defmodule Caxton.HTTPTest do
  use ExUnit.Case, async: true

  alias Caxton.HTTP

  defp get(port, timeout) do
    uri = URI.parse("http://127.0.0.1:#{port}/")
    HTTP.request(:get, uri, [], nil, %{timeout: timeout, cacertfile: nil})
  end

  test "a refused connection is unreachable, and the request was not sent" do
    # A socket that is bound but does not listen keeps the port, and refuses connections.
    {:ok, socket} = :socket.open(:inet, :stream, :tcp)
    :ok = :socket.bind(socket, %{family: :inet, addr: {127, 0, 0, 1}, port: 0})
    {:ok, %{port: port}} = :socket.sockname(socket)

    assert {:error, %{reason: :unreachable} = error} = get(port, 15_000)
    assert error.message =~ "connection refused"
    assert HTTP.unsent?(error)
    :socket.close(socket)
  end

  test "a server that does not answer is a timeout" do
    {:ok, listener} = :gen_tcp.listen(0, ip: {127, 0, 0, 1}, active: false)
    {:ok, port} = :inet.port(listener)

    assert {:error, %{reason: :timeout}} = get(port, 50)
  end

  test "a request that the server read before it hung up may have been acted on" do
    {:ok, listener} = :gen_tcp.listen(0, ip: {127, 0, 0, 1}, active: false)
    {:ok, port} = :inet.port(listener)
    request = Task.async(fn -> get(port, 15_000) end)

    {:ok, socket} = :gen_tcp.accept(listener)
    {:ok, _request} = :gen_tcp.recv(socket, 0)
    :ok = :gen_tcp.close(socket)

    assert {:error, %{reason: :unreachable} = error} = Task.await(request, 30_000)
    refute HTTP.unsent?(error)
  end
end
