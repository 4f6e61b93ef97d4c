defmodule Caxton.Toolchains.Npm do
  @moduledoc false
  # Finds and runs build tools that come from npm.

  alias Caxton.Toolchains.Command

  @doc "Succeeds if the tool is installed, or if npm is there to install it."
  @spec check_tool(Path.t(), String.t()) :: :ok | {:error, String.t()}
  def check_tool(dir, name) do
    if find_tool(dir, name) do
      :ok
    else
      Command.check_installed("npm", "install Node.js 20 or later: https://nodejs.org")
    end
  end

  @doc "Runs the tool in `dir`. If it is missing, the project's packages are installed first."
  @spec run_tool(Path.t(), String.t(), [String.t()]) :: :ok | {:error, String.t()}
  def run_tool(dir, name, args) do
    with :ok <- install_if_missing(dir, name) do
      case find_tool(dir, name) do
        nil ->
          {:error, "#{name} is missing; add it to the devDependencies of #{dir}/package.json"}

        tool ->
          Command.run(tool, args, cd: dir)
      end
    end
  end

  @spec project?(Path.t()) :: boolean()
  def project?(dir), do: Command.has_file?(dir, "package.json")

  defp install_if_missing(dir, name) do
    if find_tool(dir, name) == nil and project?(dir) do
      Command.run("npm", ~w(install --no-audit --no-fund), cd: dir)
    else
      :ok
    end
  end

  # Looks where npm does: in the node_modules of `dir` and of each folder above, then on the PATH.
  defp find_tool(dir, name) do
    path = Path.join([dir, "node_modules/.bin", name])
    parent = Path.dirname(dir)

    cond do
      File.regular?(path) -> path
      parent == dir -> System.find_executable(name)
      true -> find_tool(parent, name)
    end
  end
end
