defmodule Caxton.Tools.MCP do
  alias Caxton.{HTTPClient, Options, Schema, Telemetry}
  alias Caxton.Sandbox.Tools
  alias Caxton.Tools.MCP.Client

  @server_options [
    name: [required: true, type: :name, doc: "The name by which `server:` options refer to it."],
    command: [
      type: {:list, :string},
      doc: "A program and its arguments, to talk to over stdio. No shell runs it."
    ],
    env: [
      type: :env,
      default: %{},
      doc: "The program's environment. It also inherits `PATH`, `HOME`, `LANG` and `TMPDIR`."
    ],
    url: [
      type: {:custom, HTTPClient, :validate_url},
      doc: "A streamable HTTP endpoint, in place of a command."
    ],
    headers: [type: :env, default: %{}, doc: "Headers to send with each HTTP request."],
    timeout: [
      type: :timeout,
      default: 30_000,
      doc: "Milliseconds for a request, including any handshake before it."
    ]
  ]
  @options @server_options ++ HTTPClient.options()

  @moduledoc """
  A client of one MCP server, and the `Caxton.Tool` that calls it.

      children = [
        {Caxton.Tools.MCP, name: :files, command: ["mcp-server-filesystem", "/srv/shared"]},
        {Caxton.Platform,
         tools: [read: {Caxton.Tools.MCP, server: :files, tool: "read_text_file"}]}
      ]

  As a tool it takes `:server`. Add `:tool` if the server has a different name for the tool.
  Arguments are checked against the schema that the server lists.

  The client connects on first use. When the server dies or forgets the session, the requests
  under way fail, and the next request starts a new session. No call is ever repeated.

  ## Options

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Tool

  @max_pages 1_000

  @doc "Returns a child specification whose id is the client's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    settings = settings!(opts)
    %{id: settings.().name, start: {Client, :start_link, [settings]}}
  end

  @doc "Starts the client. It connects to the server, or starts it, on first use."
  @spec start_link(keyword()) :: GenServer.on_start()
  def start_link(opts), do: Client.start_link(settings!(opts))

  # The options are kept behind a function, so that no report prints headers or the environment.
  defp settings!(opts) do
    opts = Options.complete!(opts, @options)
    command? = opts.command not in [nil, []]
    url? = opts.url != nil

    if command? == url? do
      raise ArgumentError, "give exactly one of the options :command and :url"
    end

    fn -> opts end
  end

  @doc "Lists the server's tools, as the server describes them."
  @spec list_tools(GenServer.server()) :: {:ok, [map()]} | {:error, String.t()}
  def list_tools(server), do: list_pages(server, %{}, [], @max_pages)

  defp list_pages(_server, _params, _tools, 0) do
    {:error, "the server's list of tools has more than #{@max_pages} pages"}
  end

  defp list_pages(server, params, tools, pages_left) do
    with {:ok, page} <- Client.request(server, "tools/list", params, nil) do
      tools = tools ++ List.wrap(page["tools"])

      if cursor = page["nextCursor"] do
        list_pages(server, %{cursor: cursor}, tools, pages_left - 1)
      else
        {:ok, tools}
      end
    end
  end

  @doc """
  Calls one of the server's tools. Takes `:timeout`.

  The result is the tool's structured content, if it has any. Otherwise it is a string if all the
  content is text, and the list of the content if it is not.
  """
  @spec call_tool(GenServer.server(), String.t(), map(), keyword()) ::
          {:ok, term()} | {:error, String.t()}
  def call_tool(server, name, args, opts \\ []) do
    timeout = Options.validate!(opts, timeout: [type: :timeout])[:timeout]
    params = put_trace(%{name: name, arguments: args}, Telemetry.traceparent())

    with {:ok, result} <- Client.request(server, "tools/call", params, timeout) do
      read_result(result)
    end
  end

  defp put_trace(params, nil), do: params
  defp put_trace(params, traceparent), do: Map.put(params, :_meta, %{traceparent: traceparent})

  defp read_result(result) do
    content = List.wrap(result["content"])
    texts = for %{"type" => "text", "text" => text} <- content, is_binary(text), do: text

    cond do
      result["isError"] == true -> {:error, Enum.join(texts, "\n")}
      is_map_key(result, "structuredContent") -> {:ok, result["structuredContent"]}
      length(texts) == length(content) -> {:ok, Enum.join(texts, "\n")}
      true -> {:ok, content}
    end
  end

  @impl true
  def schema(opts) do
    Options.validate!(opts, server: [required: true, type: :any], tool: [type: :string])
    %{type: ["object", "null"]}
  end

  @impl true
  def call(args, context, opts) do
    server = opts[:server]
    name = opts[:tool] || context.tool
    args = args || %{}

    with {:ok, schemas} <- schemas(server),
         {:ok, schema} <- fetch_schema(schemas, name),
         :ok <- Tools.check(schema, args) do
      call_tool(server, name, args)
    end
  end

  defp fetch_schema(schemas, name) do
    case schemas do
      %{^name => schema} -> {:ok, schema}
      %{} -> {:error, "the server has no tool #{inspect(name)}"}
    end
  end

  defp schemas(server) do
    case Client.cached_schemas(server) do
      {:ok, nil} -> load_schemas(server)
      {:ok, schemas} -> {:ok, schemas}
      {:error, why} -> {:error, why}
    end
  end

  defp load_schemas(server) do
    with {:ok, tools} <- list_tools(server) do
      schemas = for %{"name" => name} = tool <- tools, into: %{}, do: {name, compile_schema(tool)}
      Client.cache_schemas(server, schemas)
      {:ok, schemas}
    end
  end

  # If a schema does not compile here, the server is left to check the arguments.
  defp compile_schema(tool) do
    case Schema.compile(tool["inputSchema"]) do
      {:ok, schema} -> schema
      {:error, _why} -> nil
    end
  end
end
