defmodule Caxton.Web.MCP do
  @moduledoc false
  # The action that is an MCP server. It keeps no session, and answers each POST with JSON.

  alias Caxton.{Options, Telemetry}
  alias Caxton.Tools.MCP.Protocol
  alias Caxton.Web.{Call, Error, Identity, Response}
  alias Caxton.Web.MCP.Tools

  @capabilities %{tools: %{}}
  # What a caller sees depends on its identity, and changes whenever an agent starts.
  @uncached %{ttlMs: 0, cacheScope: "private"}

  @typep outcome :: {:ok, result :: map(), audit :: map()} | {:error, code :: atom(), String.t()}

  @spec mcp(Call.t()) :: Call.result()
  def mcp(call) do
    cond do
      not Enum.any?([:send_message, :run_code], &Identity.may?(call.identity, &1)) ->
        {:error, Error.new(403, :forbidden, "this needs the permission send_message or run_code")}

      foreign_origin?(call.headers) ->
        {:error, Error.new(403, :forbidden, "a page of another origin cannot use this")}

      true ->
        serve(call, call.body)
    end
  end

  defp foreign_origin?(%{"origin" => origin} = headers) do
    origin not in ["http://#{headers["host"]}", "https://#{headers["host"]}"]
  end

  defp foreign_origin?(_headers), do: false

  defp serve(call, %{"jsonrpc" => "2.0", "id" => id, "method" => method} = message)
       when is_binary(method) and (is_binary(id) or is_integer(id)) do
    params = object(message["params"])
    meta = object(params["_meta"])
    version = meta[Protocol.meta("protocolVersion")]
    if meta["traceparent"], do: Telemetry.put_traceparent(meta["traceparent"])

    case check_revision(call.headers, version, method, params) do
      {:ok, era} ->
        respond(id, era, answer(call, era, method, params))

      {:error, code, why} ->
        refuse(400, id, code, why, version || call.headers["mcp-protocol-version"])
    end
  end

  defp serve(_call, %{"jsonrpc" => "2.0"} = message)
       when not is_map_key(message, "id") or not is_map_key(message, "method") do
    {:ok, Response.new(202, "application/json", ""), %{event: :granted}}
  end

  defp serve(_call, _other),
    do: refuse(400, nil, :invalid_request, "the body is not a JSON-RPC message", nil)

  defp object(value), do: if(is_map(value), do: value, else: %{})

  defp check_revision(headers, version, method, params) do
    in_header = headers["mcp-protocol-version"]

    cond do
      version == nil and (method == "initialize" or in_header in [nil | Protocol.legacy()]) ->
        {:ok, :legacy}

      version != nil and version != in_header ->
        mismatch("MCP-Protocol-Version")

      in_header != Protocol.modern() ->
        {:error, :unsupported_version, "the revision #{Options.show(in_header)} is not supported"}

      version == nil ->
        {:error, :invalid_params, "_meta must name the protocol's revision"}

      headers["mcp-method"] != method ->
        mismatch("Mcp-Method")

      method == "tools/call" and Protocol.decode_header(headers["mcp-name"]) != params["name"] ->
        mismatch("Mcp-Name")

      true ->
        {:ok, :modern}
    end
  end

  defp mismatch(header),
    do: {:error, :header_mismatch, "the header #{header} does not match the body"}

  @spec answer(Call.t(), :modern | :legacy, String.t(), map()) :: outcome()
  defp answer(_call, :legacy, "initialize", params) do
    version =
      Enum.find(Protocol.legacy(), hd(Protocol.legacy()), &(&1 == params["protocolVersion"]))

    read(%{
      protocolVersion: version,
      capabilities: @capabilities,
      serverInfo: Protocol.implementation()
    })
  end

  defp answer(_call, :legacy, "ping", _params), do: read(%{})

  defp answer(_call, :modern, "server/discover", _params) do
    read(Map.merge(@uncached, %{supportedVersions: revisions(), capabilities: @capabilities}))
  end

  defp answer(call, era, "tools/list", params) do
    page = Tools.list(call, params["cursor"])
    read(if era == :modern, do: Map.merge(@uncached, page), else: page)
  end

  defp answer(call, _era, "tools/call", %{"name" => name} = params) when is_binary(name) do
    Tools.call(call, name, params["arguments"] || %{})
  end

  defp answer(_call, _era, "tools/call", _params),
    do: {:error, :invalid_params, "name is required"}

  defp answer(_call, _era, method, _params) do
    {:error, :method_not_found, "the method #{Options.show(method)} is not offered"}
  end

  defp read(result), do: {:ok, result, %{event: :granted}}

  defp respond(id, era, {:ok, result, audit}) do
    marks = %{
      resultType: "complete",
      _meta: %{Protocol.meta("serverInfo") => Protocol.implementation()}
    }

    result = if era == :modern, do: Map.merge(marks, result), else: result
    {:ok, Response.json(200, %{jsonrpc: "2.0", id: id, result: result}), audit}
  end

  defp respond(id, :modern, {:error, :method_not_found, why}),
    do: refuse(404, id, :method_not_found, why, nil)

  defp respond(id, _era, {:error, code, why}), do: refuse(200, id, code, why, nil)

  defp refuse(status, id, code, why, requested) do
    error = %{code: Protocol.code(code), message: why}

    error =
      if code == :unsupported_version do
        requested = if is_binary(requested) and String.valid?(requested), do: requested, else: ""
        Map.put(error, :data, %{supported: revisions(), requested: requested})
      else
        error
      end

    {:ok, Response.json(status, %{jsonrpc: "2.0", id: id, error: error}),
     %{event: :failed, reason: code}}
  end

  defp revisions, do: [Protocol.modern() | Protocol.legacy()]
end
