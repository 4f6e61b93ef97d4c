defmodule Mix.Caxton.Local do
  @moduledoc false
  # Runs a file's program in this node, for `mix caxton.run` and `mix caxton.profile`.

  alias Caxton.{Codec, Message, Options, Testing}
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Sandbox.{Call, Caps, Source, Log, Tools}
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
    A module with a default export, a script or a WASI command is called with the input. An agent
    runs its `init`, and then gets the input as the content of one message. No server is needed,
    and the guest has no tools.

      * `--input JSON`, or `--input @FILE`. `--content` is the same.
      * `--performative P` is the performative of an agent's message, `request` by default.
      * `--env NAME=VALUE`, as often as needed.
      * `--timeout 5s`, `--fuel N` and `--max-memory BYTES` set the caps.

    #{CLI.docs()}
    """
  end

  @doc "Loads the program, and returns a function that runs it from the same state each time."
  @spec prepare!(Path.t(), CLI.opts()) :: (() -> outcome())
  def prepare!(path, opts) do
    # The task prints the guest's log lines itself, so Logger must not mix them into the output.
    Logger.put_module_level(Log, :none)

    input = CLI.data!(opts, if(opts[:content], do: :content, else: :input))
    timeout = CLI.duration!(opts, :timeout, "5s")
    cap_opts = [timeout: timeout] ++ Keyword.take(opts, [:fuel, :max_memory])
    caps = Caps.override(%Caps{}, Options.validate!(cap_opts, Caps.options()))
    module = load!(path, caps)
    env = CLI.env!(opts)

    if agent?(module) do
      fields = [content: input, performative: opts[:performative]]
      prepare_turn([module: module, env: env] ++ cap_opts, fields)
    else
      prepare_call(module, input, env, caps)
    end
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
    error in [Caxton.CompileError, Caxton.RuntimeError] -> fail!(error)
  end

  @doc "Prints a guest's lines to standard error."
  @spec log([String.t()]) :: :ok
  def log(lines), do: Enum.each(lines, &IO.puts(:stderr, Caxton.Log.escape(&1)))

  @doc "Prints the guest's logs and stack, if the error has them, and ends the task."
  @spec fail!(Exception.t()) :: no_return()
  def fail!(%Caxton.RuntimeError{} = error) do
    log(error.logs ++ String.split(error.stack || "", "\n", trim: true))
    CLI.fail!(:failed, "#{error.kind}: #{Exception.message(error)}", error.kind)
  end

  def fail!(error) do
    CLI.fail!(:failed, "compile_error: #{Exception.message(error)}", :compile_error)
  end

  defp load!(path, caps) do
    case Source.compile_file(path, CLI.program!(path), caps) do
      {:ok, module} -> module
      {:error, error} -> fail!(error)
    end
  end

  defp agent?(module), do: module.exports != [] and "default" not in module.exports

  defp prepare_call(module, input, env, caps) do
    call = %Call{
      mode: :json,
      module: module,
      input: input,
      context: Codec.encode!(%{env: env}),
      caps: caps,
      serve: &Tools.serve(%{}, &1, &2)
    }

    fn ->
      case Call.run(call) do
        {:ok, output, usage} -> {:ok, output, usage}
        {:error, error, _usage} -> {:error, error}
      end
    end
  end

  defp prepare_turn(opts, fields) do
    agent = Testing.start!(opts)
    log(agent.logs)

    case Fields.merge(%Message{}, fields) do
      {:ok, _message} -> fn -> turn_outcome(Testing.turn(agent, fields)) end
      {:error, why} -> CLI.fail!(:usage, why)
    end
  end

  defp turn_outcome(%{error: nil} = agent) do
    output = %{messages: Enum.map(agent.messages, &summarize/1), state: agent.state}
    {:ok, output, agent.private.environment.usage}
  end

  defp turn_outcome(%{error: error}), do: {:error, error}

  defp summarize(message) do
    %{message | receiver: address_as_data(message.receiver)}
    |> Guest.fields()
    |> Map.take([:performative, :receiver, :content])
  end

  defp address_as_data({kind, name}), do: %{kind => name}
  defp address_as_data(name), do: name
end
