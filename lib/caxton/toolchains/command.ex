defmodule Caxton.Toolchains.Command do
  @moduledoc false
  # Finds and runs a toolchain's programs, with no shell.

  alias Caxton.Sandbox.{Caps, Loader}

  @spec output(Path.t(), [String.t()], keyword()) :: {:ok, String.t()} | {:error, String.t()}
  def output(program, args, opts \\ []) do
    case System.find_executable(program) &&
           System.cmd(program, args, Keyword.put_new(opts, :stderr_to_stdout, true)) do
      nil ->
        {:error, "#{program} is not an executable"}

      {text, 0} ->
        {:ok, text}

      {text, status} ->
        {:error, String.trim("#{Path.basename(program)} ended with status #{status}\n#{text}")}
    end
  end

  @spec run(Path.t(), [String.t()], keyword()) :: :ok | {:error, String.t()}
  def run(program, args, opts \\ []),
    do: with({:ok, _text} <- output(program, args, opts), do: :ok)

  @doc "Where cargo builds one of our own crates."
  @spec cargo_folder(String.t()) :: Path.t()
  def cargo_folder(name),
    do:
      Path.expand(
        name,
        System.get_env("CARGO_TARGET_DIR") || Path.join(Mix.Project.build_path(), "caxton_cargo")
      )

  @spec need(term(), String.t()) :: :ok | {:error, String.t()}
  def need(found, advice), do: if(found, do: :ok, else: {:error, advice})

  @doc "For output that no tool has judged. Its top level may need a plugin or wider caps, so only its form counts."
  @spec loadable(Path.t()) :: :ok | {:error, String.t()}
  def loadable(path) do
    {:ok, _started} = Application.ensure_all_started(:caxton_ex)

    case Loader.either(File.read!(path), %Caps{max_input: 2 ** 31}) do
      {:error, %Caxton.CompileError{} = error} -> {:error, Exception.message(error)}
      _loaded -> :ok
    end
  end

  @doc "Whether two paths are one file, through whatever links."
  @spec same?(Path.t(), Path.t()) :: boolean()
  def same?(one, other) do
    match?(
      [
        {:ok, %{major_device: device, inode: inode}},
        {:ok, %{major_device: device, inode: inode}}
      ],
      Enum.map([one, other], &File.stat/1)
    )
  end

  @doc "The first of `names` that is in `dir`."
  @spec first(Path.t(), [Path.t()]) :: Path.t() | nil
  def first(dir, names), do: Enum.find(names, &File.regular?(Path.join(dir, &1)))

  @doc "Where npm would find it, or else on the PATH."
  @spec node_tool(Path.t(), String.t()) :: Path.t() | nil
  def node_tool(dir, name) do
    path = Path.join([dir, "node_modules/.bin", name])

    cond do
      File.regular?(path) -> path
      Path.dirname(dir) == dir -> System.find_executable(name)
      true -> node_tool(Path.dirname(dir), name)
    end
  end

  @spec check_node_tool(Path.t(), String.t()) :: :ok | {:error, String.t()}
  def check_node_tool(dir, name),
    do:
      need(
        node_tool(dir, name) || System.find_executable("npm"),
        "install Node.js 20 or later: https://nodejs.org"
      )

  @doc "Installs the project's npm packages first, if the tool is missing."
  @spec run_node_tool(Path.t(), String.t(), [String.t()]) :: :ok | {:error, String.t()}
  def run_node_tool(dir, name, args) do
    install? = node_tool(dir, name) == nil and first(dir, ["package.json"]) != nil

    with :ok <-
           if(install?, do: run("npm", ~w(install --no-audit --no-fund), cd: dir), else: :ok),
         :ok <-
           need(
             node_tool(dir, name),
             "#{name} is missing; add it to the devDependencies of #{dir}/package.json"
           ),
         do: run(node_tool(dir, name), args, cd: dir)
  end
end
