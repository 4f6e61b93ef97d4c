defmodule Mix.Tasks.Caxton.Build do
  @shortdoc "Builds an agent"

  @moduledoc """
  Builds the project in a folder into one file, for the `:path` of `Caxton.Agent`.

      mix caxton.build agents/echo --output priv/agents/echo.wasm

    * `--output` is replaced only when the build succeeds, and cannot be one of the sources.
    * `--lang` picks the toolchain, which is otherwise detected.
    * `--optimize` is from 0 to 3, and 2 by default.
    * `--clean` first removes what earlier builds left.
    * `--javy static` or `dynamic` turns a script into WebAssembly for any wasmtime, with the Javy plugin given by
      `--plugin`, or a plain one. See [Plugins](plugins.md).
    * `--watch` builds again whenever a source changes, until it is interrupted.
  """

  use Mix.Task

  alias Caxton.Toolchains
  alias Caxton.Toolchains.Javy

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

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    {opts, dirs} =
      OptionParser.parse!(args, strict: @switches, aliases: [o: :output, O: :optimize])

    if length(dirs) != 1 or opts[:output] == nil,
      do: Mix.raise("usage: mix caxton.build DIR --output FILE")

    level = Keyword.get(opts, :optimize, 2)
    if level not in 0..3, do: Mix.raise("--optimize must be from 0 to 3, got: #{level}")

    if opts[:javy] not in [nil, "static", "dynamic"],
      do: Mix.raise("--javy must be static or dynamic")

    if opts[:plugin] && !opts[:javy], do: Mix.raise("--plugin goes with --javy")
    Mix.Task.run("app.config")

    [dir, output] = Enum.map([hd(dirs), opts[:output]], &Path.expand/1)
    {:ok, toolchain} = ok!(Toolchains.pick(dir, opts[:lang]))
    if opts[:clean], do: ok!(Toolchains.call(toolchain, :clean, [dir]))

    build = fn ->
      with :ok <- build(toolchain, dir, output, level, opts),
           do: Mix.shell().info("Built #{opts[:output]}")
    end

    if opts[:watch], do: watch(build, fn -> sources(dir, output) end, nil), else: ok!(build.())
  end

  defp build(toolchain, dir, output, level, opts) do
    if opts[:javy] do
      script = Path.join(Path.dirname(output), ".#{System.pid()}-javy.js")
      Mix.shell().info("Running Javy. The first time, it takes many minutes to build.")

      with :ok <- Toolchains.spare(toolchain, dir, output),
           :ok <- Toolchains.build(toolchain, dir, script, level),
           do:
             tap(Javy.build(opts[:javy], script, opts[:plugin], output), fn _ ->
               File.rm(script)
             end)
    else
      Toolchains.build(toolchain, dir, output, level)
    end
  end

  defp ok!({:error, message}), do: Mix.raise(message)
  defp ok!(result), do: result

  @spec watch((() -> term()), (() -> list()), list() | nil) :: no_return()
  defp watch(build, look, seen) do
    now = look.()
    if now != seen, do: with({:error, message} <- build.(), do: Mix.shell().error(message))
    Process.sleep(250)
    watch(build, look, now)
  end

  # By content, since two saves can have the same second and size.
  defp sources(dir, output) do
    for {:ok, names} <- [File.ls(dir)],
        name <- Enum.sort(names),
        name not in @not_source and not String.starts_with?(name, "."),
        path = Path.join(dir, name),
        path not in [output, Javy.plugin_beside(output)] do
      case File.lstat(path) do
        {:ok, %{type: :directory}} -> {name, sources(path, output)}
        _file -> {name, :erlang.phash2(File.read(path))}
      end
    end
  end
end
