defmodule Caxton.Plug do
  @moduledoc """
  Serves a `Caxton.API` in a Plug or Phoenix app, before or after `Plug.Parsers`.

      forward "/caxton", Caxton.Plug

  Its option `:api` names the API, which is `Caxton.API` by default. Until that is running, every route but `health`
  answers 401. Keep the route out of a pipeline with `protect_from_forgery`: the API has its own defence.
  """

  alias Caxton.Web.{Handler, Request}

  @compile {:no_warn_undefined, Plug.Conn}

  @doc false
  @spec init(keyword()) :: atom()
  def init(opts), do: Caxton.Options.complete!(opts, api: [type: :name, default: Caxton.API]).api

  @doc false
  @spec call(conn, atom()) :: conn when conn: map()
  def call(conn, api) do
    request = %Request{
      method: conn.method,
      path: Enum.map(conn.path_info, &URI.decode/1),
      query: URI.decode_query(conn.query_string),
      headers: Map.new(conn.req_headers),
      body: &read(conn, &1, []),
      peer: conn.remote_ip,
      certificate: if(conn.scheme == :https, do: Plug.Conn.get_peer_data(conn).ssl_cert),
      native: conn
    }

    {status, headers, body} = Handler.handle(api, request)

    (Process.delete(__MODULE__) || conn)
    |> Plug.Conn.merge_resp_headers(headers)
    |> Plug.Conn.send_resp(status, body)
    |> Plug.Conn.halt()
  end

  # Only once the caller is known. The server needs the connection as the reading left it.
  defp read(conn, room, chunks) do
    case Plug.Conn.read_body(conn, length: min(room + 1, 1_000_000)) do
      {state, chunk, conn} ->
        Process.put(__MODULE__, conn)

        cond do
          byte_size(chunk) > room ->
            :too_large

          state == :more ->
            read(conn, room - byte_size(chunk), [chunks, chunk])

          chunks == [] and chunk == "" and not is_struct(conn.body_params) ->
            {:parsed, conn.body_params}

          true ->
            IO.iodata_to_binary([chunks, chunk])
        end

      {:error, _reason} ->
        {:error, %Caxton.RuntimeError{kind: :invalid_input, message: "it could not be read"}}
    end
  end
end
