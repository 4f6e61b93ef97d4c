defmodule Caxton.Tools.MCP.Client do
  @moduledoc false
  # One JSON-RPC session: the handshake, the requests under way, and their timeouts.

  use GenServer

  alias Caxton.{Codec, Options}
  alias Caxton.Tools.MCP.{HTTP, Stdio}

  @versions ~w(2025-11-25 2025-06-18 2025-03-26 2024-11-05)
  @hello %{
    protocolVersion: hd(@versions),
    capabilities: %{},
    clientInfo: %{name: "caxton_ex", version: "1"}
  }

  @type event ::
          {:message, binary()} | {:failed, id :: term(), String.t()} | {:closed, String.t()}

  @doc "A transport. `receive_info/2` makes events of what its process is sent."
  @callback open(map()) :: {:ok, term()} | {:error, String.t()}
  @callback transmit(term(), json :: binary(), id :: term()) :: term()
  @callback agree(term(), version :: String.t()) :: term()
  @callback receive_info(term(), term()) :: {term(), [event()]}
  @callback close(term()) :: term()

  # `held` has the requests that wait for the handshake, and is `nil` once that is done.
  defstruct [:settings, :transport, :link, :cached, held: [], pending: %{}]

  @spec start_link((() -> map())) :: GenServer.on_start()
  def start_link(settings), do: GenServer.start_link(__MODULE__, settings, name: settings.().name)

  @spec request(GenServer.server(), String.t(), map(), timeout() | nil) ::
          {:ok, map()} | {:error, String.t()}
  def request(client, method, params, timeout) do
    id = System.unique_integer([:positive])

    case Codec.to_json(%{jsonrpc: "2.0", id: id, method: method, params: params}) do
      {:ok, json} -> call(client, {:request, id, json, timeout})
      {:error, error} -> {:error, error.message}
    end
  end

  @doc "What was cached lasts until the server's tools change."
  @spec cached(GenServer.server()) :: term()
  def cached(client), do: call(client, :cached)

  @spec cache(GenServer.server(), value) :: value when value: term()
  def cache(client, value), do: tap(value, &GenServer.cast(client, {:cache, &1}))

  defp call(client, request) do
    GenServer.call(client, request, :infinity)
  catch
    :exit, _reason -> {:error, "the MCP client #{inspect(client)} is not running"}
  end

  @impl true
  def init(settings) do
    Process.flag(:trap_exit, true)
    {:ok, %__MODULE__{settings: settings, transport: if(settings.().url, do: HTTP, else: Stdio)}}
  end

  @impl true
  def handle_call(:cached, _from, client), do: {:reply, client.cached, client}

  def handle_call({:request, id, json, timeout}, from, client) do
    timeout = timeout || client.settings.().timeout

    timer =
      if timeout != :infinity, do: Process.send_after(self(), {:timeout, id, timeout}, timeout)

    client = put_in(client.pending[id], {from, timer})

    {:noreply,
     if(client.held,
       do: connect(%{client | held: client.held ++ [{id, json}]}),
       else: transmit(client, json, id)
     )}
  end

  @impl true
  def handle_cast({:cache, value}, client), do: {:noreply, %{client | cached: value}}

  @impl true
  def handle_info({:timeout, id, milliseconds}, client) when is_map_key(client.pending, id) do
    client =
      answer(
        client,
        id,
        {:error, "timeout: the MCP server did not answer within #{milliseconds} ms"}
      )

    cond do
      client.held == nil ->
        {:noreply, notify(client, "notifications/cancelled", %{requestId: id, reason: "timeout"})}

      client.pending == %{} ->
        {:noreply, event({:closed, "timeout"}, client)}

      true ->
        {:noreply, %{client | held: List.keydelete(client.held, id, 0)}}
    end
  end

  def handle_info(_stale, %{link: nil} = client), do: {:noreply, client}

  def handle_info(info, client) do
    {link, events} = client.transport.receive_info(client.link, info)

    {:noreply,
     Enum.reduce(events, %{client | link: link}, &if(&2.link, do: event(&1, &2), else: &2))}
  end

  @impl true
  def terminate(_reason, client), do: if(client.link, do: client.transport.close(client.link))

  defp connect(%{link: nil} = client) do
    case client.transport.open(client.settings.()) do
      {:ok, link} ->
        say(%{client | link: link}, %{id: "hello", method: "initialize", params: @hello}, "hello")

      {:error, why} ->
        event({:closed, why}, client)
    end
  end

  defp connect(client), do: client

  # A server may print other things, which are passed over.
  defp event({:message, json}, client) do
    with {:ok, messages} <- Codec.from_json(json) do
      Enum.reduce(List.wrap(messages), client, &message/2)
    else
      _ -> client
    end
  end

  defp event({:failed, "hello", why}, %{held: held} = client) when held != nil,
    do: event({:closed, why}, client)

  defp event({:failed, id, why}, client), do: answer(client, id, {:error, why})

  defp event({:closed, why}, client) do
    terminate(:closed, client)

    Enum.reduce(
      Map.keys(client.pending),
      %{client | link: nil, held: [], cached: nil},
      &answer(&2, &1, {:error, why})
    )
  end

  defp message(%{"method" => "notifications/tools/list_changed"}, client),
    do: %{client | cached: nil}

  defp message(%{"method" => "ping", "id" => id}, client),
    do: say(client, %{id: id, result: %{}}, nil)

  defp message(%{"method" => _, "id" => id}, client),
    do: say(client, %{id: id, error: %{code: -32_601, message: "not offered"}}, nil)

  defp message(
         %{"id" => "hello", "result" => %{"protocolVersion" => version}},
         %{held: held} = client
       )
       when version in @versions and held != nil do
    client =
      notify(
        %{client | link: client.transport.agree(client.link, version), held: nil},
        "notifications/initialized",
        %{}
      )

    Enum.reduce(held, client, fn {id, json}, client -> transmit(client, json, id) end)
  end

  defp message(%{"id" => "hello"} = refusal, client),
    do: event({:failed, "hello", "the MCP handshake failed: #{Options.show(refusal)}"}, client)

  defp message(%{"id" => id, "result" => %{} = result}, client),
    do: answer(client, id, {:ok, result})

  defp message(%{"id" => id, "error" => %{"message" => text}}, client) when is_binary(text),
    do: answer(client, id, {:error, text})

  defp message(_other, client), do: client

  defp answer(client, id, result) do
    {waiting, pending} = Map.pop(client.pending, id)

    with {from, timer} <- waiting do
      if timer, do: Process.cancel_timer(timer)
      GenServer.reply(from, result)
    end

    %{client | pending: pending}
  end

  defp notify(client, method, params), do: say(client, %{method: method, params: params}, nil)

  defp say(client, message, id) do
    {:ok, json} = Codec.to_json(Map.put(message, :jsonrpc, "2.0"))
    transmit(client, json, id)
  end

  defp transmit(client, json, id),
    do: %{client | link: client.transport.transmit(client.link, json, id)}
end
