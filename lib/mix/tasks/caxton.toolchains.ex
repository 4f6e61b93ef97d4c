defmodule Mix.Tasks.Caxton.Toolchains do
  @shortdoc "Lists the toolchains, and what they lack"

  @moduledoc """
  Lists each `Caxton.Toolchain` in order of priority, and says how to install what it lacks.
  """

  use Mix.Task

  alias Caxton.Toolchains

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    if args != [], do: Mix.raise("usage: mix caxton.toolchains")
    Mix.Task.run("app.config")
    Enum.each(Toolchains.all(), &Mix.shell().info(describe(&1)))
  end

  defp describe(toolchain) do
    info = Toolchains.info(toolchain)
    language = String.pad_trailing(info.language, 15)
    summary = "#{info.description} (#{Enum.join(info.capabilities, ", ")})"

    case Toolchains.check(toolchain, File.cwd!()) do
      :ok -> "#{language} ready   #{summary}"
      {:error, advice} -> "#{language} missing #{summary}\n  #{advice}"
    end
  end
end
