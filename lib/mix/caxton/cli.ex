defmodule Mix.Caxton.CLI do
  @moduledoc false
  # What the command-line tasks share: reading arguments, printing, and exit statuses.
  #
  # `run/5` keeps the usage line and the `--json` flag in the process dictionary, so that any code
  # that the task calls can fail in the right format.

  alias Caxton.{Codec, Log, Native, Options}

  @exit_statuses %{failed: 1, usage: 2, unreachable: 3}
  @milliseconds %{"ms" => 1, "s" => 1_000, "m" => 60_000, "h" => 3_600_000, "d" => 86_400_000}
  @json_key {__MODULE__, :json?}
  @usage_key {__MODULE__, :usage}

  @type opts :: keyword()
  @type failure :: :failed | :usage | :unreachable
  @typedoc "How many positional arguments a task takes, and its usage line after the task's name."
  @type usage :: {Range.t(), String.t()}

  @spec docs() :: String.t()
  def docs do
    """
    `--json` prints JSON, even for an error, and `--help` prints this text. The exit status is 0
    for success, 1 if the agent or the server refused, 2 for a wrong argument, and 3 if the server
    cannot be reached or rejects the credentials.
    """
  end

  @doc "Parses a task's arguments, and calls `fun` with the options and the positional arguments."
  @spec run(module(), [String.t()], keyword(), usage(), (opts(), [String.t()] -> term())) :: :ok
  def run(task, args, switches, {arity, synopsis}, fun) do
    start_caxton()
    usage = "usage: mix #{Mix.Task.task_name(task)} #{synopsis}"
    Process.put(@json_key, "--json" in args)
    Process.put(@usage_key, usage)

    {opts, positional, invalid} =
      OptionParser.parse(args,
        strict: [json: :boolean, help: :boolean] ++ switches,
        aliases: [h: :help]
      )

    cond do
      opts[:help] -> help(task)
      invalid != [] -> fail!(:usage, "#{describe_invalid(hd(invalid), switches)}; #{usage}")
      length(positional) not in arity -> fail!(:usage, usage)
      true -> fun.(opts, positional)
    end

    :ok
  end

  @doc "Prints help if it was asked for, and otherwise calls `fun`, which parses `args` itself."
  @spec unless_help(module(), [String.t()], ([String.t()] -> :ok)) :: :ok
  def unless_help(task, args, fun) do
    if "--help" in args or "-h" in args, do: help(task), else: fun.(args)
  end

  # The app that depends on Caxton is configured, but is not started.
  defp start_caxton do
    Mix.Task.run("app.config")
    {:ok, _started} = Application.ensure_all_started(:caxton_ex)
  end

  defp help(task), do: IO.puts(Mix.Task.moduledoc(task))

  defp describe_invalid({flag, _value}, switches) do
    types = Map.new(switches, fn {name, type} -> {flag_for(name), type} end)

    case types[flag] do
      nil -> "#{flag} is not an option#{Options.suggest(flag, ["--json" | Map.keys(types)])}"
      :integer -> "#{flag} takes a whole number, in digits alone"
      :boolean -> "#{flag} takes no value"
      _text -> "#{flag} needs a value"
    end
  end

  defp flag_for(name), do: "--" <> String.replace(Atom.to_string(name), "_", "-")

  ## Output

  @doc "Prints `data` with `--json`, and `lines` without. Terminal control codes are escaped."
  @spec print(opts(), term(), [String.t()] | String.t()) :: :ok
  def print(opts, data, lines) do
    lines = if opts[:json], do: [json(data)], else: List.wrap(lines)
    Enum.each(lines, &IO.puts(Log.escape(&1)))
  end

  @spec json(term()) :: String.t()
  def json(data), do: Native.to_json(Codec.encode!(data))

  @doc "Formats rows as lines with aligned columns."
  @spec table([[term()]]) :: [String.t()]
  def table(rows) do
    rows = for row <- rows, do: Enum.map(row, &Log.escape(to_string(&1)))
    widths = Enum.zip_with(rows, fn column -> Enum.max(Enum.map(column, &String.length/1)) end)

    for row <- rows do
      row
      |> Enum.zip_with(widths, &String.pad_trailing/2)
      |> Enum.join("  ")
      |> String.trim_trailing()
    end
  end

  @doc "Ends the task with an error. With `--json`, the error is printed too, with `fields`."
  @spec fail!(failure(), String.t()) :: no_return()
  @spec fail!(failure(), String.t(), term()) :: no_return()
  @spec fail!(failure(), String.t(), term(), map()) :: no_return()
  def fail!(failure, message, code \\ nil, fields \\ %{}) do
    message = if String.valid?(message), do: message, else: inspect(message)

    if Process.get(@json_key) do
      error = Map.merge(fields, %{"code" => code || failure, "message" => message})
      print([json: true], %{error: error}, [])
    end

    quit!(failure, message)
  end

  @doc "Like `fail!/4`, for a task that has already printed its JSON."
  @spec quit!(failure(), String.t()) :: no_return()
  def quit!(failure, message) do
    Mix.raise(Log.escape(message), exit_status: Map.fetch!(@exit_statuses, failure))
  end

  ## Options

  @doc "Returns the value of a required option."
  @spec need!(opts(), atom()) :: term()
  def need!(opts, name) do
    case Keyword.fetch(opts, name) do
      {:ok, value} -> value
      :error -> fail!(:usage, "--#{name} is needed; #{Process.get(@usage_key)}")
    end
  end

  @doc "Reads an option such as `5s`, and returns milliseconds."
  @spec duration!(opts(), atom(), String.t()) :: non_neg_integer()
  def duration!(opts, name, default), do: milliseconds!(opts[name] || default, name)

  @doc "Like `duration!/3`, for text that was given in the option `name`."
  @spec milliseconds!(String.t(), atom()) :: non_neg_integer()
  def milliseconds!(text, name) do
    # `Float.parse/1` raises on hundreds of digits, so the text is cut first.
    case Float.parse(String.slice(text, 0, 20)) do
      {number, unit} when number >= 0 and number < 1.0e9 and is_map_key(@milliseconds, unit) ->
        ceil(number * @milliseconds[unit])

      _invalid ->
        fail!(
          :usage,
          "#{flag_for(name)} must be a time with its unit, such as 500ms, 5s, 2m, 1h or 7d"
        )
    end
  end

  @doc "Reads an option that is JSON, or `@` and the path of a JSON file. The default is `nil`."
  @spec data!(opts(), atom()) :: term()
  def data!(opts, name) do
    case opts[name] do
      nil -> nil
      "@" <> path -> parse_json!(text!(path), name)
      text -> parse_json!(text, name)
    end
  end

  defp parse_json!(text, name) do
    case Codec.from_json(text) do
      {:ok, data} -> data
      {:error, error} -> fail!(:usage, "--#{name} is not JSON: #{error.message}")
    end
  end

  @doc "Collects the `--env NAME=VALUE` options."
  @spec env!(opts()) :: map()
  def env!(opts) do
    for {:env, pair} <- opts, into: %{} do
      case String.split(pair, "=", parts: 2) do
        [name, value] -> {name, value}
        [_name] -> fail!(:usage, "--env takes NAME=VALUE")
      end
    end
  end

  @doc "Returns an environment variable, trimmed. A blank one counts as unset."
  @spec system_env(String.t()) :: String.t() | nil
  def system_env(name) do
    case String.trim(System.get_env(name, "")) do
      "" -> nil
      value -> value
    end
  end

  ## Files

  @spec read!(Path.t()) :: binary()
  def read!(path) do
    case File.read(path) do
      {:ok, bytes} -> bytes
      {:error, reason} -> fail!(:usage, "cannot read #{path}: #{:file.format_error(reason)}")
    end
  end

  @doc "Reads a file of JavaScript or WebAssembly."
  @spec program!(Path.t()) :: binary()
  def program!(path) do
    if File.dir?(path) or Path.extname(path) in ~w(.c .cpp .go .py .rs .ts) do
      advice = "build it first, with mix caxton.build"
      fail!(:usage, "#{path} is not JavaScript or WebAssembly; #{advice}")
    end

    read!(path)
  end

  @doc "Reads a file that holds a signing key."
  @spec key!(Path.t()) :: String.t()
  def key!(path) do
    key = String.trim(text!(path))

    case Base.decode64(key) do
      {:ok, <<_::256>>} -> key
      _invalid -> fail!(:usage, "#{path} does not hold a key from mix caxton.sign --generate")
    end
  end

  # Accepts what editors save, such as a byte-order mark or UTF-16.
  defp text!(path) do
    case Native.read_source_slow(read!(path)) do
      {:ok, {text, _id}} -> text
      {:error, why} -> fail!(:usage, "#{path}: #{why}")
    end
  end
end
