defmodule Caxton.Tools.MCP.Client do
  @moduledoc false
  # Runs one JSON-RPC session with an MCP server: its handshake, its requests and their timeouts.
  #
  # The first request takes the client from `:disconnected` to `:handshaking`, and the server's
  # answer takes it to `:ready`. When the connection closes, it is `:disconnected` again.

  use GenServer

  alias Caxton.{Codec, Options, Processes, Schema}
  alias Caxton.Tools.MCP.{HTTP, Stdio, Transport}

  @enforce_keys [:settings, :transport]
  defstruct [
    :settings,
    :transport,
    :connection,
    :schemas,
    status: :disconnected,
    queued: [],
    pending: %{}
  ]

  @type schemas :: %{optional(String.t()) => Schema.t() | nil}

  @typedoc """
  `pending` has the caller and the timer of every unanswered request. `queued` has the requests
  that are waiting for the handshake, oldest first.
  """
  @type t :: %__MODULE__{
          settings: (() -> map()),
          transport: module(),
          connection: Transport.connection() | nil,
          schemas: schemas() | nil,
          status: :disconnected | :handshaking | :ready,
          queued: [{integer(), json :: binary()}],
          pending: %{optional(integer()) => {GenServer.from(), reference() | nil}}
        }

  @versions ~w(2025-11-25 2025-06-18 2025-03-26 2024-11-05)
  @handshake_id "hello"
  @handshake_params %{
    protocolVersion: hd(@versions),
    capabilities: %{},
    clientInfo: %{name: "caxton_ex", version: "1"}
  }
  @method_not_found -32_601

  @spec start_link((() -> map())) :: GenServer.on_start()
  def start_link(settings), do: GenServer.start_link(__MODULE__, settings, name: settings.().name)

  @doc "Makes a request and waits for its result. A timeout of `nil` means the client's default."
  @spec request(GenServer.server(), String.t(), map(), timeout() | nil) ::
          {:ok, map()} | {:error, String.t()}
  def request(client, method, params, timeout) do
    id = System.unique_integer([:positive])

    case Codec.to_json(%{jsonrpc: "2.0", id: id, method: method, params: params}, 2) do
      {:ok, json} -> call(client, {:request, id, json, timeout})
      {:error, error} -> {:error, error.message}
    end
  end

  @doc "Returns the cached schemas of the server's tools, or `nil` if none are cached."
  @spec cached_schemas(GenServer.server()) :: {:ok, schemas() | nil} | {:error, String.t()}
  def cached_schemas(client), do: call(client, :cached_schemas)

  @doc "Caches schemas until the server's tools change or the connection closes."
  @spec cache_schemas(GenServer.server(), schemas()) :: :ok
  def cache_schemas(client, schemas), do: GenServer.cast(client, {:cache_schemas, schemas})

  defp call(client, request) do
    GenServer.call(client, request, :infinity)
  catch
    :exit, _reason -> {:error, "the MCP client #{inspect(client)} is not running"}
  end

  @impl true
  def init(settings) do
    %{name: name, url: url} = settings.()
    Processes.label({:caxton_mcp_client, name})
    Process.flag(:trap_exit, true)
    transport = if url, do: HTTP, else: Stdio
    {:ok, %__MODULE__{settings: settings, transport: transport}}
  end

  @impl true
  def handle_call(:cached_schemas, _from, state), do: {:reply, {:ok, state.schemas}, state}

  def handle_call({:request, id, json, timeout}, from, state) do
    timer = start_timer(id, timeout || state.settings.().timeout)
    state = put_in(state.pending[id], {from, timer})

    case state.status do
      :ready -> {:noreply, send_request(state, id, json)}
      :handshaking -> {:noreply, enqueue(state, id, json)}
      :disconnected -> {:noreply, state |> enqueue(id, json) |> connect()}
    end
  end

  @impl true
  def handle_cast({:cache_schemas, schemas}, state), do: {:noreply, %{state | schemas: schemas}}

  @impl true
  def handle_info({:timeout, id, milliseconds}, state) when is_map_key(state.pending, id) do
    why = "timeout: the MCP server did not answer within #{milliseconds} ms"
    {:noreply, state |> reply(id, {:error, why}) |> cancel_request(id)}
  end

  def handle_info(_stale, %{status: :disconnected} = state), do: {:noreply, state}

  def handle_info(info, state) do
    {connection, events} = state.transport.handle_info(state.connection, info)
    {:noreply, Enum.reduce(events, %{state | connection: connection}, &handle_event/2)}
  end

  @impl true
  def terminate(_reason, state), do: close_connection(state)

  ## Connecting

  defp connect(state) do
    case state.transport.open(state.settings.()) do
      {:ok, connection} ->
        json = encode(%{id: @handshake_id, method: "initialize", params: @handshake_params})
        send_request(%{state | connection: connection, status: :handshaking}, @handshake_id, json)

      {:error, why} ->
        disconnect(state, why)
    end
  end

  defp finish_handshake(%{queued: queued} = state, version) do
    connection = state.transport.put_version(state.connection, version)
    state = %{state | connection: connection, status: :ready, queued: []}
    state = send_one_way(state, %{method: "notifications/initialized", params: %{}})
    Enum.reduce(queued, state, fn {id, json}, state -> send_request(state, id, json) end)
  end

  # Fails every pending request with `why`.
  defp disconnect(state, why) do
    close_connection(state)
    state = %{state | connection: nil, status: :disconnected, queued: [], schemas: nil}

    Enum.reduce(Map.keys(state.pending), state, fn id, state ->
      reply(state, id, {:error, why})
    end)
  end

  defp close_connection(%{connection: nil}), do: :ok
  defp close_connection(state), do: state.transport.close(state.connection)

  ## Receiving

  # An earlier event of the same batch has closed the connection.
  defp handle_event(_event, %{status: :disconnected} = state), do: state

  defp handle_event({:message, json}, state) do
    case Codec.from_json(json) do
      {:ok, messages} -> Enum.reduce(List.wrap(messages), state, &handle_message/2)
      # Servers print other things too, such as banners.
      {:error, _not_json} -> state
    end
  end

  defp handle_event({:failed, @handshake_id, why}, %{status: :handshaking} = state) do
    disconnect(state, why)
  end

  defp handle_event({:failed, id, why}, state), do: reply(state, id, {:error, why})
  defp handle_event({:closed, why}, state), do: disconnect(state, why)

  defp handle_message(_message, %{status: :disconnected} = state), do: state

  defp handle_message(%{"method" => "notifications/tools/list_changed"}, state) do
    %{state | schemas: nil}
  end

  defp handle_message(%{"method" => "ping", "id" => id}, state) do
    send_one_way(state, %{id: id, result: %{}})
  end

  defp handle_message(%{"method" => _other, "id" => id}, state) do
    send_one_way(state, %{id: id, error: %{code: @method_not_found, message: "not offered"}})
  end

  defp handle_message(%{"id" => @handshake_id} = response, %{status: :handshaking} = state) do
    case response do
      %{"result" => %{"protocolVersion" => version}} when version in @versions ->
        finish_handshake(state, version)

      _refusal ->
        disconnect(state, "the MCP handshake failed: #{Options.show(response)}")
    end
  end

  defp handle_message(%{"id" => id, "result" => %{} = result}, state) do
    reply(state, id, {:ok, result})
  end

  defp handle_message(%{"id" => id, "error" => %{"message" => why}}, state) when is_binary(why) do
    reply(state, id, {:error, why})
  end

  defp handle_message(_other, state), do: state

  ## Requests

  defp start_timer(_id, :infinity), do: nil
  defp start_timer(id, timeout), do: Process.send_after(self(), {:timeout, id, timeout}, timeout)

  defp enqueue(state, id, json), do: %{state | queued: state.queued ++ [{id, json}]}

  # Does nothing if the request has been answered already.
  defp reply(state, id, result) do
    case Map.pop(state.pending, id) do
      {nil, _pending} ->
        state

      {{from, timer}, pending} ->
        if timer, do: Process.cancel_timer(timer)
        GenServer.reply(from, result)
        %{state | pending: pending}
    end
  end

  defp cancel_request(%{status: :ready} = state, id) do
    params = %{requestId: id, reason: "timeout"}
    send_one_way(state, %{method: "notifications/cancelled", params: params})
  end

  # Nobody is waiting for the handshake any more, so the next request starts a new one.
  defp cancel_request(state, _id) when state.pending == %{}, do: disconnect(state, "timeout")
  defp cancel_request(state, id), do: %{state | queued: List.keydelete(state.queued, id, 0)}

  defp send_request(state, id, json) do
    %{state | connection: state.transport.send_request(state.connection, id, json)}
  end

  defp send_one_way(state, message) do
    :ok = state.transport.send_one_way(state.connection, encode(message))
    state
  end

  defp encode(message) do
    {:ok, json} = Codec.to_json(Map.put(message, :jsonrpc, "2.0"))
    json
  end
end
