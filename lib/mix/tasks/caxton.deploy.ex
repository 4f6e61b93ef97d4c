defmodule Mix.Tasks.Caxton.Deploy do
  @shortdoc "Deploys an agent to a server"

  @moduledoc """
  Starts an agent on a server from a file of JavaScript or WebAssembly.

      mix caxton.deploy priv/agents/echo.wasm --name echo

    * `--reload` swaps the code of the agent that has the name, and keeps its state and options. Of the options below, it
      takes only `--signature`.
    * `--tenant T`, `--tool NAME`, `--capability NAME`, `--env NAME=VALUE`, `--mobility move|clone` and `--exported`.
    * `--options JSON`, or `--options @FILE`, has any other field of the [request](http-api.md), such as `fuel`.
    * `--signature` is from `mix caxton.sign`.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [
    name: :string,
    reload: :boolean,
    tenant: :string,
    tool: :keep,
    capability: :keep,
    env: :keep,
    mobility: :keep,
    exported: :boolean,
    options: :string,
    signature: :string
  ]

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, {1..1, "FILE --name NAME"}, &deploy/2)

  defp deploy(opts, [path]) do
    {name, more} = {CLI.need!(opts, :name), CLI.data!(opts, :options) || %{}}
    if not is_map(more), do: CLI.fail!(:usage, "--options must be a JSON object")

    lists =
      for {field, switch} <- [tools: :tool, capabilities: :capability, mobility: :mobility],
          do: {field, Keyword.get_values(opts, switch)}

    fields =
      [code: Base.encode64(CLI.program!(path)), env: CLI.env!(opts)] ++
        lists ++ Keyword.take(opts, [:tenant, :exported, :signature])

    body =
      for {field, value} <- fields, value not in [[], %{}], into: more, do: {"#{field}", value}

    if opts[:reload] && Map.keys(body) -- ~w(code signature) != [],
      do:
        CLI.fail!(
          :usage,
          "--reload keeps the agent's options, so it takes only --name and --signature"
        )

    # Compiling a large module takes a while.
    result =
      if opts[:reload],
        do: Client.request!(:put, ["agents", name], body: body, timeout: 600_000),
        else:
          Client.request!(:post, ["agents"], body: Map.put(body, "name", name), timeout: 600_000)

    CLI.print(opts, result, "#{if opts[:reload], do: "Reloaded", else: "Deployed"} #{name}")
  end
end
