defmodule Mix.Tasks.Caxton.Deploy do
  @shortdoc "Deploys an agent to a server"

  @moduledoc """
  Starts an agent on a server from a file of JavaScript or WebAssembly.

      mix caxton.deploy priv/agents/echo.wasm --name echo

    * `--reload` replaces the code of the agent with that name, and keeps its state and options.
      Of the options below, it takes only `--signature`.
    * `--kind` deploys a [kind](kinds.md), or replaces one. `--idle 1m` and `--max-agents N` set
      its options, and `--idle` also has a single durable agent sleep.
    * `--tenant T`, `--tool NAME`, `--fetch POLICY`, `--capability NAME`, `--env NAME=VALUE`,
      `--mobility move|clone` and `--exported`.
    * `--retry ATTEMPTS` has a durable agent [try a failed message again](state.md#retries), and
      `--backoff 1s,1m` gives the first and the longest delay.
    * `--max-dead-letters N` and `--max-dead-letter-age 30d` bound its dead letters.
    * `--options JSON`, or `--options @FILE`, sets any other field of the
      [request](http-api.md), such as `fuel`.
    * `--signature` is from `mix caxton.sign`.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [
    name: :string,
    reload: :boolean,
    kind: :boolean,
    idle: :string,
    max_agents: :integer,
    tenant: :string,
    tool: :keep,
    fetch: :string,
    capability: :keep,
    env: :keep,
    mobility: :keep,
    exported: :boolean,
    retry: :integer,
    backoff: :string,
    max_dead_letters: :integer,
    max_dead_letter_age: :string,
    options: :string,
    signature: :string
  ]

  # Compiling a large module takes a while.
  @timeout 600_000

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, {1..1, "FILE --name NAME"}, &deploy/2)

  defp deploy(opts, [path]) do
    name = CLI.need!(opts, :name)
    body = request_body(opts, path)
    if opts[:reload], do: reload(opts, name, body), else: create(opts, name, body)
  end

  defp create(opts, name, body) do
    body = Map.put(body, "name", name)

    result =
      Client.request!(:post, [if(opts[:kind], do: "kinds", else: "agents")],
        body: body,
        timeout: @timeout
      )

    CLI.print(opts, result, "Deployed #{name}")
  end

  defp reload(opts, name, body) do
    if opts[:kind] || Map.drop(body, ["code", "signature"]) != %{} do
      CLI.fail!(
        :usage,
        "--reload keeps the agent's options, so it takes only --name and --signature"
      )
    end

    result = Client.request!(:put, ["agents", name], body: body, timeout: @timeout)
    CLI.print(opts, result, "Reloaded #{name}")
  end

  defp request_body(opts, path) do
    other_fields = CLI.data!(opts, :options) || %{}
    if not is_map(other_fields), do: CLI.fail!(:usage, "--options must be a JSON object")

    fields = %{
      "code" => Base.encode64(CLI.program!(path)),
      "env" => CLI.env!(opts),
      "idle" => opts[:idle] && CLI.milliseconds!(opts[:idle], :idle),
      "max_agents" => opts[:max_agents],
      "fetch" => opts[:fetch],
      "tools" => Keyword.get_values(opts, :tool),
      "capabilities" => Keyword.get_values(opts, :capability),
      "mobility" => Keyword.get_values(opts, :mobility),
      "tenant" => opts[:tenant],
      "exported" => opts[:exported],
      "retry" => given(%{"attempts" => opts[:retry], "backoff" => backoff!(opts[:backoff])}),
      "dead_letters" =>
        given(%{
          "max" => opts[:max_dead_letters],
          "max_age" => max_age!(opts[:max_dead_letter_age])
        }),
      "signature" => opts[:signature]
    }

    Map.merge(other_fields, given(fields), &merge_field/3)
  end

  defp given(fields), do: Map.reject(fields, fn {_field, value} -> value in [nil, [], %{}] end)

  defp merge_field(field, %{} = from_options, from_flags) when field in ~w(retry dead_letters),
    do: Map.merge(from_options, from_flags)

  defp merge_field(_field, _from_options, from_flags), do: from_flags

  defp backoff!(nil), do: nil

  defp backoff!(text) do
    case String.split(text, ",") do
      [_first, _longest] = delays ->
        Enum.map(delays, &CLI.milliseconds!(&1, :backoff))

      _other ->
        CLI.fail!(:usage, "--backoff takes the first and the longest delay, such as 1s,1m")
    end
  end

  defp max_age!(nil), do: nil
  defp max_age!(text), do: CLI.milliseconds!(text, :max_dead_letter_age)
end
