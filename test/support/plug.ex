defmodule Plug.Conn do
  @moduledoc false
  # Stands in for the functions of Plug that `Caxton.Plug` calls, since a checkout has no Hex
  # dependencies.

  def read_body(%{unread: :closed}, _opts), do: {:error, :closed}

  def read_body(%{unread: unread} = conn, length: length) when byte_size(unread) > length do
    {chunk, rest} = :erlang.split_binary(unread, length)
    {:more, chunk, %{conn | unread: rest}}
  end

  def read_body(conn, _opts), do: {:ok, conn.unread, %{conn | unread: ""}}
  def get_peer_data(_conn), do: %{ssl_cert: nil}
  def merge_resp_headers(conn, headers), do: Map.put(conn, :resp_headers, headers)

  def send_resp(conn, status, body),
    do: Map.merge(conn, %{status: status, resp_body: IO.iodata_to_binary(body)})

  def halt(conn), do: Map.put(conn, :halted, true)
end
