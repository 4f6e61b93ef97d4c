defmodule Caxton.Plug do
  @moduledoc """
  Serves a `Caxton.API` in a Plug or Phoenix app, before or after `Plug.Parsers`.

      forward "/caxton", Caxton.Plug

  The option `:api` names the API, which is `Caxton.API` by default. While that API is not
  running, every route but `health` answers 401. If the API runs and its platform does not, every
  route answers 503.

  Keep the route out of a pipeline with `protect_from_forgery`. The API has its own defence
  against requests from other sites.
  """

  alias Caxton.Options
  alias Caxton.Web.{Handler, Request}

  @compile {:no_warn_undefined, Plug.Conn}

  @max_chunk 1_000_000
  @conn_key {__MODULE__, :conn}

  @doc false
  @spec init(keyword()) :: atom()
  def init(opts), do: Options.complete!(opts, api: [type: :name, default: Caxton.API]).api

  @doc false
  @spec call(conn, atom()) :: conn when conn: map()
  def call(conn, api) do
    {status, headers, body} = Handler.handle(api, request(conn))
    conn = Process.delete(@conn_key) || conn

    conn
    |> Plug.Conn.merge_resp_headers(headers)
    |> Plug.Conn.send_resp(status, body)
    |> Plug.Conn.halt()
  end

  defp request(conn) do
    %Request{
      method: conn.method,
      path: Enum.map(conn.path_info, &URI.decode/1),
      query: URI.decode_query(conn.query_string),
      headers: Map.new(conn.req_headers),
      body: {:unread, &read_body(conn, &1, [])},
      peer: conn.remote_ip,
      certificate: certificate(conn),
      conn: conn
    }
  end

  defp certificate(%{scheme: :https} = conn), do: Plug.Conn.get_peer_data(conn).ssl_cert
  defp certificate(_conn), do: nil

  # The handler calls this only after it has identified the caller. The response must be sent on
  # the conn that the last read returned, so each read leaves its conn for `call/2` to pick up.
  defp read_body(conn, bytes_left, chunks) do
    case Plug.Conn.read_body(conn, length: min(bytes_left + 1, @max_chunk)) do
      {status, chunk, conn} ->
        Process.put(@conn_key, conn)

        cond do
          byte_size(chunk) > bytes_left -> {:error, :too_large}
          status == :more -> read_body(conn, bytes_left - byte_size(chunk), [chunks, chunk])
          chunks == [] and chunk == "" and parsed?(conn) -> {:parsed, conn.body_params}
          true -> {:ok, IO.iodata_to_binary([chunks, chunk])}
        end

      {:error, _reason} ->
        {:error, :unreadable}
    end
  end

  # Until `Plug.Parsers` has run, `body_params` is a `Plug.Conn.Unfetched` struct.
  defp parsed?(conn), do: not is_struct(conn.body_params)
end
