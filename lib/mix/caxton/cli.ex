defmodule Mix.Caxton.CLI do
  @moduledoc false
  # What the tasks for operators share: arguments, output, and exit statuses.

  alias Caxton.Codec

  @statuses %{failed: 1, usage: 2, unreachable: 3}

  @type opts :: keyword()

  @spec docs() :: String.t()
  def docs do
    """
    `--json` prints JSON, an error included, and `--help` prints this. The exit status is 0 for success, 1 if the agent or
    the server said no, 2 for a wrong argument, and 3 if the server cannot be reached or refuses the credentials.
    """
  end

  @doc "Calls `fun` with the options and the other arguments, of which `usage` says how many there may be."
  @spec run(
          module(),
          [String.t()],
          keyword(),
          {Range.t(), String.t()},
          (opts(), [String.t()] -> term())
        ) :: :ok
  def run(task, args, switches, {count, usage}, fun) do
    start()
    Process.put({__MODULE__, :json?}, "--json" in args)

    {opts, rest, wrong} =
      OptionParser.parse(args,
        strict: [json: :boolean, help: :boolean] ++ switches,
        aliases: [h: :help]
      )

    usage = "usage: mix #{Mix.Task.task_name(task)} #{usage}"
    Process.put({__MODULE__, :usage}, usage)

    cond do
      opts[:help] -> help(task)
      wrong != [] -> fail!(:usage, "#{mistake(elem(hd(wrong), 0), switches)}; #{usage}")
      length(rest) not in count -> fail!(:usage, usage)
      true -> fun.(opts, rest)
    end

    :ok
  end

  @doc "For the tasks that read their own arguments."
  @spec unless_help(module(), [String.t()], ([String.t()] -> :ok)) :: :ok
  def unless_help(task, args, fun),
    do: if("--help" in args or "-h" in args, do: help(task), else: fun.(args))

  @spec need!(opts(), atom()) :: term()
  def need!(opts, name),
    do: opts[name] || fail!(:usage, "--#{name} is needed; #{Process.get({__MODULE__, :usage})}")

  @doc "`lines` is for people. Whatever could command a terminal is escaped in both."
  @spec print(opts(), term(), [String.t()] | String.t()) :: :ok
  def print(opts, data, lines),
    do:
      Enum.each(
        if(opts[:json], do: [json(data)], else: List.wrap(lines)),
        &IO.puts(Caxton.Log.escape(&1))
      )

  @spec json(term()) :: String.t()
  def json(data), do: Caxton.Native.to_json(Codec.encode!(data))

  @spec fail!(:failed | :usage | :unreachable, String.t()) :: no_return()
  @spec fail!(:failed | :usage | :unreachable, String.t(), term()) :: no_return()
  def fail!(kind, message, code \\ nil) do
    message = if String.valid?(message), do: message, else: inspect(message)

    if Process.get({__MODULE__, :json?}),
      do: print([json: true], %{error: %{code: code || kind, message: message}}, [])

    quit!(kind, message)
  end

  @doc "For a failure that has been printed."
  @spec quit!(:failed | :usage | :unreachable, String.t()) :: no_return()
  def quit!(kind, message),
    do: Mix.raise(Caxton.Log.escape(message), exit_status: @statuses[kind])

  @doc "In milliseconds."
  @spec duration!(opts(), atom(), String.t()) :: non_neg_integer()
  def duration!(opts, name, default) do
    units = %{"ms" => 1, "s" => 1_000, "m" => 60_000, "h" => 3_600_000, "d" => 86_400_000}

    with {number, unit} when number >= 0 and number < 1.0e9 and is_map_key(units, unit) <-
           Float.parse(String.slice(opts[name] || default, 0, 20)) do
      ceil(number * units[unit])
    else
      _ ->
        fail!(:usage, "--#{name} must be a time with its unit, such as 500ms, 5s, 2m, 1h or 7d")
    end
  end

  @doc "The option is JSON, or `@` and the path of a file of it."
  @spec data!(opts(), atom()) :: term()
  def data!(opts, name) do
    text = with "@" <> path <- opts[name] || "null", do: text!(path)

    with {:ok, data} <- Codec.from_json(text) do
      data
    else
      {:error, error} -> fail!(:usage, "--#{name} is not JSON: #{error.message}")
    end
  end

  @spec read!(Path.t()) :: binary()
  def read!(path) do
    with {:ok, bytes} <- File.read(path) do
      bytes
    else
      {:error, reason} -> fail!(:usage, "cannot read #{path}: #{:file.format_error(reason)}")
    end
  end

  @doc "A file of JavaScript or WebAssembly."
  @spec program!(Path.t()) :: binary()
  def program!(path) do
    if File.dir?(path) or Path.extname(path) in ~w(.c .cpp .go .py .rs .ts),
      do:
        fail!(
          :usage,
          "#{path} is not JavaScript or WebAssembly; build it first, with mix caxton.build"
        ),
      else: read!(path)
  end

  @doc "As editors save it."
  @spec text!(Path.t()) :: String.t()
  def text!(path) do
    with {:ok, {text, _id}} <- Caxton.Native.read_source_slow(read!(path)) do
      text
    else
      {:error, why} -> fail!(:usage, "#{path}: #{why}")
    end
  end

  @spec key!(Path.t()) :: String.t()
  def key!(path) do
    key = String.trim(text!(path))

    if match?({:ok, <<_::256>>}, Base.decode64(key)),
      do: key,
      else: fail!(:usage, "#{path} does not hold a key from mix caxton.sign --generate")
  end

  @spec env!(opts()) :: map()
  def env!(opts) do
    for {:env, pair} <- opts, into: %{} do
      with [name, value] <- String.split(pair, "=", parts: 2) do
        {name, value}
      else
        _ -> fail!(:usage, "--env takes NAME=VALUE")
      end
    end
  end

  @doc "Columns under their headings."
  @spec table([[term()]]) :: [String.t()]
  def table(rows) do
    rows = for row <- rows, do: Enum.map(row, &Caxton.Log.escape("#{&1}"))
    widths = Enum.zip_with(rows, fn column -> Enum.max(Enum.map(column, &String.length/1)) end)

    for row <- rows,
        do:
          row
          |> Enum.zip_with(widths, &String.pad_trailing/2)
          |> Enum.join("  ")
          |> String.trim_trailing()
  end

  defp help(task), do: IO.puts(Mix.Task.moduledoc(task))

  defp mistake(given, switches) do
    known =
      Map.new(switches, fn {name, type} -> {"--" <> String.replace("#{name}", "_", "-"), type} end)

    case known[given] do
      nil ->
        "#{given} is not an option#{Caxton.Options.suggest(given, ["--json" | Map.keys(known)])}"

      :integer ->
        "#{given} takes a whole number, in digits alone"

      :boolean ->
        "#{given} takes no value"

      _text ->
        "#{given} needs a value"
    end
  end

  # Ours alone, and not the app around it.
  defp start do
    Mix.Task.run("app.config")
    {:ok, _started} = Application.ensure_all_started(:caxton_ex)
  end
end
