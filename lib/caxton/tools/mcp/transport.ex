defmodule Caxton.Tools.MCP.Transport do
  @moduledoc false
  # Carries an MCP client's JSON messages. All callbacks run in the client's process.

  @typedoc "A transport's own state."
  @type connection :: struct()
  @type request_id :: integer() | String.t()
  @type event ::
          {:message, json :: binary()}
          | {:failed, request_id(), why :: String.t()}
          | {:closed, why :: String.t()}

  @doc "Opens a connection, given the options of `Caxton.Tools.MCP`."
  @callback open(map()) :: {:ok, connection()} | {:error, String.t()}

  @doc "Sends a request. Its response arrives later, as an event."
  @callback send_request(connection(), request_id(), json :: binary()) :: connection()

  @doc "Sends a message that gets no response: a notification, or a response to the server."
  @callback send_one_way(connection(), json :: binary()) :: :ok

  @doc "Records the protocol version that the handshake agreed on."
  @callback put_version(connection(), String.t()) :: connection()

  @doc "Turns a message that the client's process received into events."
  @callback handle_info(connection(), term()) :: {connection(), [event()]}

  @callback close(connection()) :: :ok
end
