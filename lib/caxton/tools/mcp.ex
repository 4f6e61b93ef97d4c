defmodule Caxton.Tools.MCP do
  alias Caxton.{HTTP, Options, Schema, Telemetry}
  alias Caxton.Sandbox.Tools
  alias Caxton.Tools.MCP.{Client, Protocol}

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
      type: {:custom, HTTP, :validate_url},
      doc: "A streamable HTTP endpoint, in place of a command."
    ],
    headers: [type: :env, default: %{}, doc: "Headers to send with each HTTP request."],
    timeout: [
      type: :timeout,
      default: 30_000,
      doc: "Milliseconds for a request, including any handshake before it."
    ]
  ]
  @options @server_options ++ HTTP.options()

  @moduledoc """
  A client of one MCP server, and the `Caxton.Tool` that calls it.

      children = [
        {Caxton.Tools.MCP, name: :files, command: ["mcp-server-filesystem", "/srv/shared"]},
        {Caxton.Platform,
         tools: [read: {Caxton.Tools.MCP, server: :files, tool: "read_text_file"}]}
      ]

  As a tool it takes `:server`. Add `:tool` if the server has a different name for the tool.
  Arguments are checked against the schema that the server lists.

  The client connects on first use, and speaks the newest revision of the protocol that the server
  does. When the server dies, the requests under way fail, and the next request connects again. A
  call is repeated only if the server has refused it unread, as when its session has expired.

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
    case Client.request(server, "tools/list", params) do
      {:ok, %{"nextCursor" => cursor} = page} when cursor != nil ->
        list_pages(server, %{cursor: cursor}, tools ++ List.wrap(page["tools"]), pages_left - 1)

      {:ok, page} ->
        {:ok, tools ++ List.wrap(page["tools"])}

      {_error_or_mismatch, why} ->
        {:error, why}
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

    with {:ok, listed} <- Client.cached_tool(server, name) do
      request_call(server, name, args, listed, timeout)
    end
  end

  # A server can want some arguments as headers too. It says which in its list of tools.
  defp request_call(server, name, args, listed, timeout) do
    request = fn listed ->
      headers = Protocol.argument_headers(if(listed, do: listed.headers, else: []), args)
      opts = [timeout: timeout, headers: headers, traceparent: Telemetry.traceparent()]
      Client.request(server, "tools/call", %{name: name, arguments: args}, opts)
    end

    outcome =
      with {:header_mismatch, _why} <- request.(listed),
           {:ok, listed} <- load_tool(server, name) do
        request.(listed)
      end

    case outcome do
      {:ok, result} -> read_result(result)
      {_error_or_mismatch, why} -> {:error, why}
    end
  end

  defp read_result(result) do
    content = List.wrap(result["content"])
    texts = for %{"type" => "text", "text" => text} <- content, is_binary(text), do: text

    cond do
      result["resultType"] == "input_required" ->
        {:error, "the tool asks for input, which this client cannot give"}

      result["isError"] == true ->
        {:error, Enum.join(texts, "\n")}

      is_map_key(result, "structuredContent") ->
        {:ok, result["structuredContent"]}

      length(texts) == length(content) ->
        {:ok, Enum.join(texts, "\n")}

      true ->
        {:ok, content}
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

    with {:ok, cached} <- Client.cached_tool(server, name),
         {:ok, listed} <- fitting_tool(server, name, args, cached) do
      request_call(server, name, args, listed, nil)
    end
  end

  # A server over HTTP does not say when its tools change. So the cache can allow a call, and only a
  # new list can refuse one.
  defp fitting_tool(server, name, args, cached) do
    if cached != nil and Tools.check(cached.schema, args) == :ok do
      {:ok, cached}
    else
      with {:ok, listed} <- load_tool(server, name),
           :ok <- Tools.check(listed.schema, args),
           do: {:ok, listed}
    end
  end

  defp load_tool(server, name) do
    with {:ok, tools} <- list_tools(server) do
      case Enum.find(tools, &match?(%{"name" => ^name}, &1)) do
        nil ->
          {:error, "the server has no tool #{inspect(name)}"}

        tool ->
          listed = %{
            schema: compile_schema(tool),
            headers: Protocol.header_paths(tool["inputSchema"])
          }

          Client.cache_tool(server, name, listed)
          {:ok, listed}
      end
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
