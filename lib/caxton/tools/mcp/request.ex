defmodule Caxton.Tools.MCP.Request do
  @moduledoc false
  # A request of the MCP client's. Its caller encodes the parameters. The client adds what depends on
  # the revision, once that is known.

  alias Caxton.{Codec, HTTP}
  alias Caxton.Tools.MCP.Protocol

  @enforce_keys [:id, :method, :params]
  defstruct @enforce_keys ++ [:name, :traceparent, :timeout, headers: []]

  @typedoc "`params` is JSON text. `name` is the tool's, and a `timeout` of `nil` is the client's."
  @type t :: %__MODULE__{
          id: integer() | String.t(),
          method: String.t(),
          params: binary(),
          name: String.t() | nil,
          traceparent: String.t() | nil,
          timeout: timeout() | nil,
          headers: HTTP.headers()
        }

  @doc "Takes `:id`, `:timeout`, `:traceparent` and `:headers`."
  @spec new(String.t(), map(), keyword()) :: {:ok, t()} | {:error, String.t()}
  def new(method, params, opts) do
    case Codec.to_json(params, 1) do
      {:ok, json} ->
        id = System.unique_integer([:positive])
        name = params[:name] && to_string(params.name)
        {:ok, struct!(%__MODULE__{id: id, method: method, params: json, name: name}, opts)}

      {:error, error} ->
        {:error, error.message}
    end
  end

  @doc "Returns the request's JSON and its HTTP headers."
  @spec encode(t(), :modern | :legacy) :: {iodata(), HTTP.headers()}
  def encode(request, era) do
    trace = if request.traceparent, do: %{traceparent: request.traceparent}, else: %{}
    params = add_meta(request.params, Map.merge(meta(era), trace))

    head =
      ~s({"jsonrpc":"2.0","id":#{json(request.id)},"method":#{json(request.method)},"params":)

    {[head, params, ?}], headers(request, era)}
  end

  defp meta(:legacy), do: %{}

  defp meta(:modern) do
    %{
      Protocol.meta("protocolVersion") => Protocol.modern(),
      Protocol.meta("clientInfo") => Protocol.implementation(),
      Protocol.meta("clientCapabilities") => %{}
    }
  end

  defp add_meta(params, meta) when meta == %{}, do: params
  defp add_meta("{}", meta), do: json(%{_meta: meta})
  defp add_meta("{" <> members, meta), do: [~s({"_meta":), json(meta), ?,, members]

  defp headers(_request, :legacy), do: []

  defp headers(request, :modern) do
    name = if request.name, do: [{"mcp-name", Protocol.encode_header(request.name)}], else: []

    [{"mcp-protocol-version", Protocol.modern()}, {"mcp-method", request.method}] ++
      name ++ request.headers
  end

  @spec json(term()) :: binary()
  def json(data) do
    {:ok, json} = Codec.to_json(data)
    json
  end
end
