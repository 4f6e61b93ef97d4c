defmodule Caxton.HTTPTest do
  use ExUnit.Case, async: true

  alias Caxton.HTTP
  alias Caxton.Web.Httpd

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

  test "a request stops when its caller dies" do
    test = self()

    origin =
      Caxton.Loopback.serve!(&(send(test, :asked) && Caxton.Loopback.await_close(&1, test)))

    caller = spawn(fn -> get(URI.parse(origin).port, :infinity) end)
    assert_receive :asked
    Process.exit(caller, :kill)
    assert_receive :client_closed
  end

  test "a large body crosses whole both ways, and one past the limit is refused" do
    uri = URI.parse(Caxton.Loopback.serve!(&{200, [], &1.body}, {0, 0, 0, 0, 0, 0, 0, 1}))
    bytes = :crypto.strong_rand_bytes(20_000_000)
    post = &HTTP.request(:post, uri, [], {"text/plain", bytes}, %{timeout: 30_000, max_body: &1})
    assert {:ok, %{body: ^bytes}} = post.(20_000_000)
    assert {:error, %{reason: :too_large}} = post.(1_000)
    refute_received {:caxton_http, _id, _event}
  end

  test "a header cannot hold a line break" do
    uri = URI.parse(Caxton.Loopback.serve!(fn _request -> {200, [], ""} end))

    assert {:error, %{reason: :invalid} = error} =
             HTTP.request(:get, uri, [{"a", "secret\r\nb: c"}], nil, %{timeout: 15_000})

    refute error.message =~ "secret"
  end

  @tag :external
  @tag :tmp_dir
  test "a private authority's certificate may name its host in the common name alone", %{
    tmp_dir: folder
  } do
    make = fn name, args ->
      common =
        ~w(req -x509 -newkey rsa:2048 -nodes -subj /CN=#{name} -keyout #{name}.key -out #{name}.pem)

      {_output, 0} = System.cmd("openssl", common ++ args, cd: folder, stderr_to_stdout: true)
    end

    make.("ca", [])

    for {name, expected} <- [localhost: :ok, other: :tls] do
      make.(name, ~w(-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE))
      tls = [certfile: "#{folder}/#{name}.pem", keyfile: "#{folder}/#{name}.key"]
      listen = Caxton.Options.complete!([port: 0, tls: tls], Httpd.options())

      start =
        {Httpd, :start_link, [Map.put(listen, :max_body, 100), fn _request -> {200, [], ""} end]}

      uri = %{Httpd.url(start_supervised!(%{id: name, start: start}), listen) | host: "localhost"}

      case HTTP.request(:get, uri, [], nil, %{timeout: 15_000, cacertfile: "#{folder}/ca.pem"}) do
        {:ok, %{status: 200}} -> assert expected == :ok
        {:error, error} -> assert error.reason == expected
      end
    end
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
