defmodule Plug.Conn do
  @moduledoc false
  # The functions of the real library that we call. A checkout has no Hex dependencies.

  def read_body(%{unread: :closed}, _opts), do: {:error, :closed}

  def read_body(%{unread: unread} = conn, length: length) when byte_size(unread) > length do
    {:more, binary_part(unread, 0, length),
     %{conn | unread: binary_part(unread, length, byte_size(unread) - length)}}
  end

  def read_body(conn, _opts), do: {:ok, conn.unread, %{conn | unread: ""}}
  def get_peer_data(_conn), do: %{ssl_cert: nil}
  def merge_resp_headers(conn, headers), do: Map.put(conn, :resp_headers, headers)

  def send_resp(conn, status, body),
    do: Map.merge(conn, %{status: status, resp_body: IO.iodata_to_binary(body)})

  def halt(conn), do: Map.put(conn, :halted, true)
end
