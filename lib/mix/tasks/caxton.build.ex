defmodule Mix.Tasks.Caxton.Build do
  @shortdoc "Builds an agent"

  @moduledoc """
  Builds the project in a folder into one file, for the `:path` of `Caxton.Agent`.

      mix caxton.build agents/echo --output priv/agents/echo.wasm

    * `--output` is replaced only when the build succeeds, and cannot be one of the sources.
    * `--lang` picks the toolchain, which is otherwise detected.
    * `--optimize` is from 0 to 3, and 2 by default.
    * `--clean` first removes what earlier builds left.
    * `--javy static` or `dynamic` turns a script into WebAssembly for any wasmtime. It uses the
      Javy plugin given by `--plugin`, or a plain one. See [Plugins](plugins.md).
    * `--watch` builds again whenever a source changes, until it is interrupted.
  """

  use Mix.Task

  alias Caxton.Toolchains
  alias Caxton.Toolchains.{Command, Javy}

  @switches [
    output: :string,
    lang: :string,
    optimize: :integer,
    clean: :boolean,
    watch: :boolean,
    javy: :string,
    plugin: :string
  ]
  @not_source ~w(target node_modules __pycache__)
  @poll_every 250

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    {opts, dir} = parse!(args)
    Mix.Task.run("app.config")

    project = %{
      toolchain: toolchain!(dir, opts[:lang]),
      dir: dir,
      output: Path.expand(opts[:output])
    }

    if opts[:clean], do: ok!(Toolchains.clean(project.toolchain, dir))
    if opts[:watch], do: watch(project, opts, nil), else: ok!(build(project, opts))
  end

  defp parse!(args) do
    {opts, dirs} =
      OptionParser.parse!(args, strict: @switches, aliases: [o: :output, O: :optimize])

    opts = Keyword.put_new(opts, :optimize, 2)

    cond do
      length(dirs) != 1 or opts[:output] == nil ->
        Mix.raise("usage: mix caxton.build DIR --output FILE")

      opts[:optimize] not in 0..3 ->
        Mix.raise("--optimize must be from 0 to 3, got: #{opts[:optimize]}")

      opts[:javy] not in [nil, "static", "dynamic"] ->
        Mix.raise("--javy must be static or dynamic")

      opts[:plugin] != nil and opts[:javy] == nil ->
        Mix.raise("--plugin goes with --javy")

      true ->
        {opts, Path.expand(hd(dirs))}
    end
  end

  defp toolchain!(dir, language) do
    case Toolchains.pick(dir, language) do
      {:ok, toolchain} -> toolchain
      {:error, message} -> Mix.raise(message)
    end
  end

  defp ok!(:ok), do: :ok
  defp ok!({:error, message}), do: Mix.raise(message)

  defp build(project, opts) do
    with :ok <- write_output(project, opts[:javy], opts) do
      Mix.shell().info("Built #{opts[:output]}")
    end
  end

  defp write_output(project, nil = _javy, opts) do
    Toolchains.build(project.toolchain, project.dir, project.output, opts[:optimize])
  end

  defp write_output(%{toolchain: toolchain, dir: dir, output: output}, linking, opts) do
    script = Path.join(Path.dirname(output), ".#{System.pid()}-javy.js")
    Mix.shell().info("Running Javy. The first time, it takes many minutes to build.")

    try do
      with :ok <- Toolchains.check_output(toolchain, dir, output),
           :ok <- Toolchains.build(toolchain, dir, script, opts[:optimize]) do
        Javy.build(linking, script, opts[:plugin], output)
      end
    after
      File.rm(script)
    end
  end

  @spec watch(map(), keyword(), list() | nil) :: no_return()
  defp watch(project, opts, previous) do
    current = fingerprint(project.dir, [project.output, Javy.plugin_beside(project.output)])

    if current != previous do
      case build(project, opts) do
        :ok -> :ok
        {:error, message} -> Mix.shell().error(message)
      end
    end

    Process.sleep(@poll_every)
    watch(project, opts, current)
  end

  # Sources are compared by content, because two saves can have the same time and size.
  defp fingerprint(dir, outputs) do
    for name <- Command.list_folder(dir),
        name not in @not_source and not String.starts_with?(name, "."),
        path = Path.join(dir, name),
        path not in outputs do
      case File.lstat(path) do
        {:ok, %{type: :directory}} -> {name, fingerprint(path, outputs)}
        _file -> {name, :erlang.phash2(File.read(path))}
      end
    end
  end
end
