defmodule Mix.Tasks.Caxton.New do
  @shortdoc "Writes a new agent"

  @moduledoc """
  Writes an agent that answers a request with `inform` and the same content.

      mix caxton.new agents/echo --lang rust

    * `--lang` is `javascript` (the default), `typescript`, `rust`, `go`, `python`, `c` or `assemblyscript`.
    * `--example bidder` writes a contract net's bidder instead, which shows state, tools and errors.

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
        write(
          dir,
          choice(opts, :lang, Starter.languages()),
          choice(opts, :example, ~w(echo bidder))
        )

      _ ->
        Mix.raise("usage: mix caxton.new DIR [--lang LANGUAGE] [--example bidder]")
    end
  end

  defp choice(opts, name, [default | _] = known) do
    value = Keyword.get(opts, name, default)

    if value in known,
      do: value,
      else: Mix.raise("--#{name} must be one of #{Enum.join(known, ", ")}, got: #{value}")
  end

  defp write(dir, language, example) do
    if File.exists?(dir) and File.ls(dir) != {:ok, []},
      do: Mix.raise("#{dir} exists, and is not an empty folder")

    for {name, content} <- Starter.files(language, example), path = Path.join(dir, name) do
      with {:error, why} <- Toolchains.folder(Path.dirname(path)), do: Mix.raise(why)
      File.write!(path, content)
    end

    extension = if language in ~w(javascript typescript), do: "js", else: "wasm"

    output = "priv/agents/#{Path.basename(Path.expand(dir))}.#{extension}"

    Mix.shell().info(
      "Wrote #{dir}. Next: mix caxton.build #{quoted(dir)} --output #{quoted(output)}"
    )
  end

  defp quoted(path),
    do: if(path =~ ~r{\A[\w./-]+\z}, do: path, else: "'#{String.replace(path, "'", "'\\''")}'")
end
