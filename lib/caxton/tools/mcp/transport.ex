defmodule Caxton.Tools.MCP.Transport do
  @moduledoc false
  # Carries an MCP client's JSON messages. All callbacks run in the client's process.

  alias Caxton.Codec

  @typedoc "A transport's own state."
  @type connection :: struct()
  @type request_id :: integer() | String.t()

  @typedoc """
  After `:session_ended` the server wants a new handshake. A request has `:expired` if the server
  refused it unread for that reason.
  """
  @type event ::
          {:message, term()}
          | {:failed | :expired, request_id(), why :: String.t()}
          | :session_ended
          | {:closed, why :: String.t()}

  @doc "Opens a connection, given the options of `Caxton.Tools.MCP`."
  @callback open(map()) :: {:ok, connection()} | {:error, String.t()}

  @doc "Sends a request. Its response arrives later, as an event."
  @callback send_request(connection(), request_id(), json :: iodata(), Caxton.HTTP.headers()) ::
              connection()

  @doc "Stops waiting for a request's response."
  @callback forget_request(connection(), request_id()) :: connection()

  @doc "Sends a message that gets no response: a notification, or a response to the server."
  @callback send_one_way(connection(), json :: iodata()) :: :ok

  @doc "Does as `c:send_one_way/2`, and makes sure that no later request overtakes the message."
  @callback send_in_order(connection(), json :: iodata()) :: :ok

  @doc "Records the protocol version that was agreed on. With `nil`, a new handshake begins."
  @callback put_version(connection(), String.t() | nil) :: connection()

  @doc "Turns a message that the client's process received into events."
  @callback handle_info(connection(), term()) :: {connection(), [event()]}

  @callback close(connection()) :: :ok

  @doc "Reads the messages in a text. Servers print other things too, such as banners."
  @spec messages(binary()) :: [event()]
  def messages(json) do
    case Codec.from_json(json) do
      {:ok, messages} -> for message <- List.wrap(messages), do: {:message, message}
      {:error, _not_json} -> []
    end
  end
end
