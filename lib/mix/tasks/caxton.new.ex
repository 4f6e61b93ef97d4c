defmodule Mix.Tasks.Caxton.New do
  @shortdoc "Writes a new agent"

  @moduledoc """
  Writes an agent that answers a request with `inform` and the same content.

      mix caxton.new agents/echo --lang rust

    * `--lang` is `javascript` (the default), `typescript`, `rust`, `go`, `python`, `c` or
      `assemblyscript`.
    * `--example bidder` writes a contract net's bidder instead. It shows how to use state, tools
      and errors.

  The folder must be new or empty. Build it with `mix caxton.build`.
  """

  use Mix.Task

  alias Caxton.Toolchains
  alias Caxton.Toolchains.Starter

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    case OptionParser.parse!(args, strict: [lang: :string, example: :string]) do
      {opts, [dir]} ->
        language = choice!(opts, :lang, Starter.languages())
        example = choice!(opts, :example, ~w(echo bidder))
        write_project(dir, Starter.files(language, example))
        Mix.shell().info("Wrote #{dir}. Next: #{build_command(dir, language)}")

      _other ->
        Mix.raise("usage: mix caxton.new DIR [--lang LANGUAGE] [--example bidder]")
    end
  end

  # The first choice is the default.
  defp choice!(opts, name, [default | _] = choices) do
    value = Keyword.get(opts, name, default)

    if value not in choices do
      Mix.raise("--#{name} must be one of #{Enum.join(choices, ", ")}, got: #{value}")
    end

    value
  end

  defp write_project(dir, files) do
    if File.exists?(dir) and File.ls(dir) != {:ok, []} do
      Mix.raise("#{dir} exists, and is not an empty folder")
    end

    Enum.each(files, fn {name, content} -> write_file(Path.join(dir, name), content) end)
  end

  defp write_file(path, content) do
    case Toolchains.make_folder(Path.dirname(path)) do
      :ok -> File.write!(path, content)
      {:error, why} -> Mix.raise(why)
    end
  end

  defp build_command(dir, language) do
    extension = if language in ~w(javascript typescript), do: "js", else: "wasm"
    output = "priv/agents/#{Path.basename(Path.expand(dir))}.#{extension}"
    "mix caxton.build #{shell_quote(dir)} --output #{shell_quote(output)}"
  end

  defp shell_quote(path) do
    if path =~ ~r{\A[\w./-]+\z}, do: path, else: "'#{String.replace(path, "'", "'\\''")}'"
  end
end
