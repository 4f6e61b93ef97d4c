defmodule Caxton.Tools.MCP.Client do
  @moduledoc false
  # Runs one connection to an MCP server: its handshake, its requests and their timeouts.
  #
  # The first request takes the client from `:disconnected` to `:probing`, in which it asks for the
  # modern revision. If the server has that, the client is `:modern`. Otherwise it goes through
  # `:handshaking` to `:legacy`. When the connection closes, it is `:disconnected` again.

  use GenServer

  alias Caxton.{Options, Processes, Schema}
  alias Caxton.Tools.MCP.{HTTP, Protocol, Request, Stdio, Transport}

  @enforce_keys [:settings, :transport]
  defstruct @enforce_keys ++
              [:connection, status: :disconnected, tools: %{}, queued: [], pending: %{}]

  @typedoc "What is known of a tool from the server's list."
  @type listed :: %{schema: Schema.t() | nil, headers: [Protocol.header_path()]}

  @typedoc """
  `pending` has every unanswered request, with its caller. `queued` has the ids of those that wait
  for the handshake, the newest first.
  """
  @type t :: %__MODULE__{
          settings: (() -> map()),
          transport: module(),
          connection: Transport.connection() | nil,
          status: :disconnected | :probing | :handshaking | :modern | :legacy,
          tools: %{optional(String.t()) => listed()},
          queued: [integer()],
          pending: %{optional(integer()) => map()}
        }

  @probe_id "discover"
  @handshake_id "hello"
  @initialized ~s({"jsonrpc":"2.0","method":"notifications/initialized"})
  # A legacy server may never answer the probe. A late answer is still taken.
  @probe_timeout 2_000

  @spec start_link((() -> map())) :: GenServer.on_start()
  def start_link(settings), do: GenServer.start_link(__MODULE__, settings, name: settings.().name)

  @doc "Makes a request and waits for its result. It takes the options of `Request.new/3`."
  @spec request(GenServer.server(), String.t(), map(), keyword()) ::
          {:ok, map()} | {:error | :header_mismatch, String.t()}
  def request(client, method, params, opts \\ []) do
    with {:ok, request} <- Request.new(method, params, opts),
         do: call(client, {:request, request})
  end

  @spec cached_tool(GenServer.server(), String.t()) ::
          {:ok, listed() | nil} | {:error, String.t()}
  def cached_tool(client, name), do: call(client, {:cached_tool, name})

  @doc "Caches a tool until the server's tools change or the connection closes."
  @spec cache_tool(GenServer.server(), String.t(), listed()) :: :ok
  def cache_tool(client, name, listed), do: GenServer.cast(client, {:cache_tool, name, listed})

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
  def handle_call({:cached_tool, name}, _from, state),
    do: {:reply, {:ok, state.tools[name]}, state}

  def handle_call({:request, %{id: id} = request}, {caller, _tag} = from, state) do
    pending = %{
      request: request,
      from: from,
      timer: start_timer(id, request.timeout || state.settings.().timeout),
      monitor: :erlang.monitor(:process, caller, tag: {:caller_died, id}),
      repeated?: false
    }

    {:noreply, dispatch(put_in(state.pending[id], pending), id)}
  end

  @impl true
  def handle_cast({:cache_tool, name, listed}, state),
    do: {:noreply, put_in(state.tools[name], listed)}

  @impl true
  def handle_info({:timeout, id, milliseconds}, state) when is_map_key(state.pending, id) do
    {:noreply,
     give_up(state, id, "timeout: the MCP server did not answer within #{milliseconds} ms")}
  end

  def handle_info({{:caller_died, id}, _monitor, :process, _caller, _reason}, state) do
    {:noreply, give_up(state, id, "the caller has ended")}
  end

  def handle_info(:probe_timeout, %{status: :probing} = state), do: {:noreply, handshake(state)}
  def handle_info(_stale, %{status: :disconnected} = state), do: {:noreply, state}

  def handle_info(info, state) do
    {connection, events} = state.transport.handle_info(state.connection, info)
    {:noreply, Enum.reduce(events, %{state | connection: connection}, &handle_event/2)}
  end

  @impl true
  def terminate(_reason, state), do: close_connection(state)

  ## Connecting

  defp connect(state, begin) do
    case state.transport.open(state.settings.()) do
      {:ok, connection} -> begin.(%{state | connection: connection})
      {:error, why} -> disconnect(%{state | connection: nil}, why)
    end
  end

  defp probe(state) do
    Process.send_after(self(), :probe_timeout, @probe_timeout)
    {:ok, request} = Request.new("server/discover", %{}, id: @probe_id)
    transmit(%{put_version(state, nil) | status: :probing, tools: %{}}, request, :modern)
  end

  defp handshake(state) do
    params = %{
      protocolVersion: hd(Protocol.legacy()),
      capabilities: %{},
      clientInfo: Protocol.implementation()
    }

    {:ok, request} = Request.new("initialize", params, id: @handshake_id)
    transmit(%{state | status: :handshaking}, request, :legacy)
  end

  defp ready(state, era) do
    state.queued
    |> Enum.reverse()
    |> Enum.reduce(%{state | status: era, queued: []}, &dispatch(&2, &1))
  end

  defp put_version(state, version) do
    %{state | connection: state.transport.put_version(state.connection, version)}
  end

  # Fails every pending request with `why`.
  defp disconnect(state, why) do
    close_connection(state)
    state = %{state | connection: nil, status: :disconnected, queued: [], tools: %{}}
    Enum.reduce(Map.keys(state.pending), state, &reply(&2, &1, {:error, why}))
  end

  defp close_connection(%{connection: nil}), do: :ok
  defp close_connection(state), do: state.transport.close(state.connection)

  ## Receiving

  # An earlier event of the same batch has closed the connection.
  defp handle_event(_event, %{status: :disconnected} = state), do: state
  defp handle_event({:message, message}, state), do: handle_message(message, state)

  # Some legacy servers exit on a request that they do not know.
  defp handle_event({:closed, _why}, %{status: :probing} = state) do
    close_connection(state)
    connect(state, &handshake/1)
  end

  defp handle_event({:closed, why}, state), do: disconnect(state, why)
  defp handle_event({_failed, @probe_id, _why}, %{status: :probing} = state), do: handshake(state)

  defp handle_event({_failed, @handshake_id, why}, %{status: :handshaking} = state),
    do: disconnect(state, why)

  defp handle_event({:expired, id, why}, state) do
    case state.pending do
      %{^id => %{repeated?: false}} -> put_in(state.pending[id].repeated?, true) |> dispatch(id)
      _answered_or_repeated -> reply(state, id, {:error, why})
    end
  end

  defp handle_event({:failed, id, why}, state), do: reply(state, id, {:error, why})
  defp handle_event(:session_ended, state), do: probe(state)

  defp handle_message(%{"method" => "notifications/tools/list_changed"}, state),
    do: %{state | tools: %{}}

  defp handle_message(%{"method" => "ping", "id" => id}, state),
    do: send_one_way(state, %{id: id, result: %{}})

  defp handle_message(%{"method" => _other, "id" => id}, state) do
    send_one_way(state, %{
      id: id,
      error: %{code: Protocol.code(:method_not_found), message: "not offered"}
    })
  end

  defp handle_message(%{"id" => @probe_id} = response, %{status: status} = state)
       when status in [:probing, :handshaking] do
    versions = with %{"result" => %{"supportedVersions" => versions}} <- response, do: versions

    cond do
      Protocol.modern() in List.wrap(versions) ->
        state |> put_version(Protocol.modern()) |> ready(:modern)

      status == :probing ->
        handshake(state)

      true ->
        state
    end
  end

  defp handle_message(%{"id" => @handshake_id} = response, %{status: :handshaking} = state) do
    version = with %{"result" => %{"protocolVersion" => version}} <- response, do: version

    if version in Protocol.legacy() do
      state = put_version(state, version)
      :ok = state.transport.send_in_order(state.connection, @initialized)
      ready(state, :legacy)
    else
      disconnect(state, "the MCP handshake failed: #{Options.show(response)}")
    end
  end

  defp handle_message(%{"id" => id, "result" => %{} = result}, state),
    do: reply(state, id, {:ok, result})

  defp handle_message(%{"id" => id, "error" => %{"message" => why} = error}, state)
       when is_binary(why) do
    mismatch? = state.status == :modern and error["code"] == Protocol.code(:header_mismatch)
    reply(state, id, {if(mismatch?, do: :header_mismatch, else: :error), why})
  end

  defp handle_message(_other, state), do: state

  ## Requests

  defp start_timer(_id, :infinity), do: nil
  defp start_timer(id, timeout), do: Process.send_after(self(), {:timeout, id, timeout}, timeout)

  defp dispatch(%{status: era} = state, id) when era in [:modern, :legacy] do
    transmit(state, state.pending[id].request, era)
  end

  defp dispatch(%{status: :disconnected} = state, id),
    do: connect(%{state | queued: [id]}, &probe/1)

  defp dispatch(state, id), do: %{state | queued: [id | state.queued]}

  defp transmit(state, request, era) do
    {json, headers} = Request.encode(request, era)

    %{
      state
      | connection: state.transport.send_request(state.connection, request.id, json, headers)
    }
  end

  # Does nothing if the request has been answered already.
  defp reply(state, id, result) do
    case Map.pop(state.pending, id) do
      {nil, _pending} ->
        state

      {%{from: from, timer: timer, monitor: monitor}, pending} ->
        if timer, do: Process.cancel_timer(timer)
        Process.demonitor(monitor, [:flush])
        GenServer.reply(from, result)
        %{state | pending: pending, queued: List.delete(state.queued, id)}
    end
  end

  defp give_up(state, id, why) do
    state = reply(state, id, {:error, why})
    state = %{state | connection: state.transport.forget_request(state.connection, id)}

    cond do
      # Over HTTP, the modern revision takes the closed connection as the cancellation.
      state.status == :modern and state.transport == HTTP ->
        state

      state.status in [:modern, :legacy] ->
        send_one_way(state, %{
          method: "notifications/cancelled",
          params: %{requestId: id, reason: why}
        })

      # Nobody is waiting for the handshake any more, so the next request starts a new one.
      state.pending == %{} ->
        disconnect(state, why)

      true ->
        state
    end
  end

  defp send_one_way(state, message) do
    :ok =
      state.transport.send_one_way(
        state.connection,
        Request.json(Map.put(message, :jsonrpc, "2.0"))
      )

    state
  end
end
