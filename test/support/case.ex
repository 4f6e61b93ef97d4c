defmodule Caxton.Case do
  @moduledoc false
  # Tests share the default runtime and platform, and keep apart by their agents' names.

  use ExUnit.CaseTemplate

  alias Caxton.Agent

  using do
    quote do
      import Caxton.Case
      alias Caxton.{Agent, DeliveryError, Message, RuntimeError}
    end
  end

  def js(source, input \\ nil, opts \\ []) do
    with {:ok, module} <- Caxton.compile(source), do: Caxton.run(module, input, opts)
  end

  @doc "Runs `body` as that of an async default export."
  def body(body, opts \\ []),
    do:
      js(
        "export default async (input, ctx) => { #{body} }",
        opts[:input],
        Keyword.delete(opts, :input)
      )

  def unique(prefix \\ "agent"), do: "#{prefix}-#{System.unique_integer([:positive])}"
  def unique_atom(prefix), do: String.to_atom(unique(prefix))

  @doc "Starts an agent under the test's supervisor, and gives its name."
  def agent!(source, opts \\ []) do
    opts = Keyword.put_new(opts, :name, unique())
    start_supervised!({Agent, [source: source] ++ opts})
    opts[:name]
  end

  def platform!(opts \\ []) do
    name = unique_atom("platform")
    start_supervised!({Caxton.Platform, [name: name] ++ opts})
    name
  end

  def register!(opts \\ []), do: tap(unique("process"), &(:ok = Agent.register(&1, opts)))

  @doc "Starts a registered process that folds `fun` over its messages."
  def process!(initial, fun, opts \\ []) do
    {name, test} = {unique("process"), self()}

    loop = fn ->
      :ok = Agent.register(name, opts)
      send(test, {:registered, name})

      Enum.reduce(
        Stream.repeatedly(fn -> receive do: ({:caxton, message} -> message) end),
        initial,
        fun
      )
    end

    start_supervised!({Task, loop}, id: name)
    assert_receive {:registered, ^name}
    name
  end

  def content!(to, content \\ nil, opts \\ []) do
    assert {:ok, %{performative: :inform, content: content}} =
             Agent.ask(to, [content: content], opts)

    content
  end

  def state!(name) do
    {:ok, %{state: state}} = Agent.info(name)
    state
  end

  def listen(group \\ :listeners), do: :pg.join(Caxton.TestEvents, group, self())

  @doc "For what sends no message when it happens."
  def eventually(check, tries \\ 1_000) do
    cond do
      result = check.() -> result
      tries == 0 -> flunk("the condition never held")
      true -> Process.sleep(10) && eventually(check, tries - 1)
    end
  end

  @doc "A tool that tells the test of each call, and returns what the test sends back."
  def held_tool do
    test = self()

    fn args ->
      send(test, {:held, self(), args})
      receive do: (answer -> answer)
    end
  end

  @doc "Runs Elixir code in a node of its own, after a shell prefix such as `ulimit`."
  def other_node(code, prefix \\ "", env \\ []) do
    code = "{:ok, _} = Application.ensure_all_started(:caxton_ex)\n#{code}\nLogger.flush()"
    script = ~s(#{prefix}\nexec elixir -pa "$1" -e "$2")

    {output, status} =
      System.cmd("bash", ["-c", script, "node", Application.app_dir(:caxton_ex, "ebin"), code],
        env: for({name, value} <- env, do: {"#{name}", value}),
        stderr_to_stdout: true
      )

    assert status == 0, output
    output
  end
end
