defmodule Mix.Caxton.Local do
  @moduledoc false
  # A file's program, run in this node for `mix caxton.run` and `mix caxton.profile`.

  alias Caxton.{Codec, Options, Testing}
  alias Caxton.Sandbox.{Call, Caps, Loader, Log, Tools}
  alias Mix.Caxton.CLI

  @type outcome :: {:ok, output :: term(), Call.usage()} | {:error, Exception.t()}

  @spec switches() :: keyword()
  def switches do
    [
      input: :string,
      content: :string,
      performative: :string,
      env: :keep,
      timeout: :string,
      fuel: :integer,
      max_memory: :integer
    ]
  end

  @spec docs() :: String.t()
  def docs do
    """
    A module with a default export, a script or a WASI command is called with the input. An agent runs its `init`, and
    then gets the input as the content of one message. It needs no server, and the guest has no tools.

      * `--input JSON`, or `--input @FILE`. `--content` is the same.
      * `--performative P` is that of an agent's message, `request` by default.
      * `--env NAME=VALUE`, as often as needed.
      * `--timeout 5s`, `--fuel N` and `--max-memory BYTES` are its caps.

    #{CLI.docs()}
    """
  end

  @doc "A function that runs the program once, from the same start each time."
  @spec prepare!(Path.t(), CLI.opts()) :: (() -> outcome())
  def prepare!(path, opts) do
    # A guest's lines are printed by the task, and not into its output.
    Logger.put_module_level(Log, :none)
    input = CLI.data!(opts, if(opts[:content], do: :content, else: :input))

    given =
      [timeout: CLI.duration!(opts, :timeout, "5s")] ++ Keyword.take(opts, [:fuel, :max_memory])

    caps = Caps.override(%Caps{}, Options.validate!(given, Caps.options()))

    case Loader.either(CLI.program!(path), caps) do
      {:ok, module} ->
        if module.exports == [] or "default" in module.exports,
          do: call(module, input, CLI.env!(opts), caps),
          else:
            turn([module: module, env: CLI.env!(opts)] ++ given,
              content: input,
              performative: opts[:performative]
            )

      {:error, error} ->
        fail!(error)
    end
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
    error in [Caxton.CompileError, Caxton.RuntimeError] -> fail!(error)
  end

  @spec log([String.t()]) :: :ok
  def log(lines), do: Enum.each(lines, &IO.puts(:stderr, Caxton.Log.escape(&1)))

  @spec fail!(Exception.t()) :: no_return()
  def fail!(error) do
    log(Map.get(error, :logs, []) ++ String.split(Map.get(error, :stack) || "", "\n", trim: true))
    kind = Map.get(error, :kind, :compile_error)
    CLI.fail!(:failed, "#{kind}: #{Exception.message(error)}", kind)
  end

  defp call(module, input, env, caps) do
    call = %Call{
      mode: :json,
      module: module,
      input: input,
      context: Codec.encode!(%{env: env}),
      caps: caps,
      serve: &Tools.serve(%{}, &1, &2)
    }

    fn -> with {:error, error, _usage} <- Call.run(call), do: {:error, error} end
  end

  defp turn(opts, fields) do
    agent = Testing.start!(opts)
    log(agent.logs)

    with {:error, why} <- Caxton.Message.Fields.merge(%Caxton.Message{}, fields),
         do: raise(ArgumentError, why)

    fn ->
      with %{error: nil} = agent <- Testing.turn(agent, fields) do
        messages =
          for message <- agent.messages do
            Map.take(
              Caxton.Message.Guest.fields(%{message | receiver: address(message.receiver)}),
              [
                :performative,
                :receiver,
                :content
              ]
            )
          end

        {:ok, %{messages: messages, state: agent.state}, agent.private.usage}
      else
        agent -> {:error, agent.error}
      end
    end
  end

  defp address(receiver), do: with({kind, name} <- receiver, do: %{kind => name})
end
