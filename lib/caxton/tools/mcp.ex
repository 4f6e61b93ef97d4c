defmodule Caxton.Tools.MCP do
  alias Caxton.{HTTPClient, Options, Schema}
  alias Caxton.Sandbox.Tools
  alias Caxton.Tools.MCP.Client

  @options [
             name: [required: true, type: :name, doc: "What `server:` options call it."],
             command: [
               type: {:list, :string},
               doc: "A program and its arguments, to talk to over stdio. No shell runs it."
             ],
             env: [
               type: :env,
               default: %{},
               doc: "Its environment, beside `PATH`, `HOME`, `LANG` and `TMPDIR`."
             ],
             url: [
               type: {:custom, HTTPClient, :validate_url},
               doc: "In place of a command, a streamable HTTP endpoint."
             ],
             headers: [type: :env, default: %{}, doc: "For each HTTP request."],
             timeout: [
               type: :timeout,
               default: 30_000,
               doc: "Milliseconds for a request, with any handshake before it."
             ]
           ] ++ HTTPClient.options()

  @moduledoc """
  A client of one MCP server, and the `Caxton.Tool` that calls it.

      children = [
        {Caxton.Tools.MCP, name: :files, command: ["mcp-server-filesystem", "/srv/shared"]},
        {Caxton.Platform, tools: [read: {Caxton.Tools.MCP, server: :files, tool: "read_text_file"}]}
      ]

  As a tool it takes `:server`, and `:tool` if the server's name for it is another. Arguments are checked against the
  schema that the server lists.

  It connects on first use. When the server dies or forgets the session, the requests under way fail, and the next one
  starts it anew. No call is ever repeated.

  ## Options

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Tool

  @max_pages 1_000

  @doc "A child specification whose id is its name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    opts = Options.complete!(opts, @options)

    if opts.command in [nil, []] == (opts.url == nil),
      do: raise(ArgumentError, "give exactly one of the options :command and :url")

    # Behind a function, so that no report prints the headers or the environment.
    %{id: opts.name, start: {Client, :start_link, [fn -> opts end]}}
  end

  @doc "Connects to the server, or starts it."
  @spec start_link(keyword()) :: GenServer.on_start()
  def start_link(opts) do
    %{start: {module, function, arguments}} = child_spec(opts)
    apply(module, function, arguments)
  end

  @doc "The server's tools, as it describes them."
  @spec list_tools(GenServer.server()) :: {:ok, [map()]} | {:error, String.t()}
  def list_tools(server), do: pages(server, %{}, @max_pages)

  @doc """
  Calls one of the server's tools. Gives its structured content; or else its text, if that is all; or else the list of
  its content. Takes `:timeout`.
  """
  @spec call_tool(GenServer.server(), String.t(), map(), keyword()) ::
          {:ok, term()} | {:error, String.t()}
  def call_tool(server, name, args, opts \\ []) do
    timeout = Options.validate!(opts, timeout: [type: :timeout])[:timeout]

    trace =
      for traceparent <- List.wrap(Caxton.Telemetry.traceparent()),
          into: %{},
          do: {:_meta, %{traceparent: traceparent}}

    with {:ok, result} <-
           Client.request(
             server,
             "tools/call",
             Map.merge(trace, %{name: name, arguments: args}),
             timeout
           ) do
      content = List.wrap(result["content"])
      texts = for %{"type" => "text", "text" => text} <- content, is_binary(text), do: text

      cond do
        result["isError"] == true -> {:error, Enum.join(texts, "\n")}
        is_map_key(result, "structuredContent") -> {:ok, result["structuredContent"]}
        length(texts) == length(content) -> {:ok, Enum.join(texts, "\n")}
        true -> {:ok, content}
      end
    end
  end

  @impl true
  def schema(opts) do
    Options.validate!(opts, server: [required: true, type: :any], tool: [type: :string])
    %{type: ["object", "null"]}
  end

  @impl true
  def call(args, context, opts) do
    {server, name, args} = {opts[:server], opts[:tool] || context.tool, args || %{}}

    with {:ok, schemas} <- schemas(server),
         {:ok, schema} <-
           with(
             :error <- Map.fetch(schemas, name),
             do: {:error, "the server has no tool #{inspect(name)}"}
           ),
         :ok <- Tools.check(schema, args),
         do: call_tool(server, name, args)
  end

  # A schema that does not compile is left for the server to check.
  defp schemas(server) do
    with nil <- Client.cached(server), {:ok, tools} <- list_tools(server) do
      compile = &with({:ok, schema} <- Schema.compile(&1), do: schema, else: (_ -> nil))

      Client.cache(
        server,
        {:ok,
         for(
           %{"name" => name} = tool <- tools,
           into: %{},
           do: {name, compile.(tool["inputSchema"])}
         )}
      )
    end
  end

  defp pages(_server, _params, 0), do: {:error, "the server's list of tools does not end"}

  defp pages(server, params, left) do
    with {:ok, page} <- Client.request(server, "tools/list", params, nil),
         {:ok, rest} <-
           if(cursor = page["nextCursor"],
             do: pages(server, %{cursor: cursor}, left - 1),
             else: {:ok, []}
           ),
         do: {:ok, List.wrap(page["tools"]) ++ rest}
  end
end
