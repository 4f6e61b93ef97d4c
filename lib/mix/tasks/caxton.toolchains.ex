defmodule Mix.Tasks.Caxton.Toolchains do
  @shortdoc "Lists the toolchains, and what they lack"

  @moduledoc "Lists each `Caxton.Toolchain` in order of priority, and says how to install what it lacks."

  use Mix.Task

  alias Caxton.Toolchains

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    if args != [], do: Mix.raise("usage: mix caxton.toolchains")
    Mix.Task.run("app.config")

    Enum.each(Toolchains.all(), fn toolchain ->
      info = Toolchains.call(toolchain, :info, [])

      {health, advice} =
        case Toolchains.call(toolchain, :check, [File.cwd!()]) do
          :ok -> {"ready  ", ""}
          {:error, advice} -> {"missing", "\n  #{advice}"}
        end

      Mix.shell().info(
        "#{String.pad_trailing(info.language, 15)} #{health} #{info.description} (#{Enum.join(info.capabilities, ", ")})#{advice}"
      )
    end)
  end
end
