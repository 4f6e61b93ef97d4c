defmodule Caxton.Toolchains.Command do
  @moduledoc false
  # What the toolchains share: running programs without a shell, and looking at a project's files.

  alias Caxton.Sandbox.{Caps, Loader}

  @doc "Runs a program, and returns what it printed. `opts` are those of `System.cmd/3`."
  @spec output(Path.t(), [String.t()], keyword()) :: {:ok, String.t()} | {:error, String.t()}
  def output(program, args, opts \\ []) do
    with :ok <- check_installed(program, "#{program} is not an executable") do
      case System.cmd(program, args, Keyword.put_new(opts, :stderr_to_stdout, true)) do
        {text, 0} ->
          {:ok, text}

        {text, status} ->
          {:error, String.trim("#{Path.basename(program)} ended with status #{status}\n#{text}")}
      end
    end
  end

  @doc "Like `output/3`, but drops the output of a program that succeeds."
  @spec run(Path.t(), [String.t()], keyword()) :: :ok | {:error, String.t()}
  def run(program, args, opts \\ []) do
    with {:ok, _text} <- output(program, args, opts), do: :ok
  end

  @doc "Returns `advice` as an error if `program` cannot be found."
  @spec check_installed(Path.t(), String.t()) :: :ok | {:error, String.t()}
  def check_installed(program, advice) do
    if System.find_executable(program), do: :ok, else: {:error, advice}
  end

  @doc "Returns the folder in which cargo builds one of Caxton's own crates."
  @spec cargo_folder(String.t()) :: Path.t()
  def cargo_folder(name) do
    target =
      System.get_env("CARGO_TARGET_DIR") || Path.join(Mix.Project.build_path(), "caxton_cargo")

    Path.expand(name, target)
  end

  @doc """
  Checks that a built file is a program that Caxton can load.

  Only a compile error counts. Running its top level may fail here for want of a plugin or of
  higher caps, which the user can still give it.
  """
  @spec check_loadable(Path.t()) :: :ok | {:error, String.t()}
  def check_loadable(path) do
    {:ok, _started} = Application.ensure_all_started(:caxton_ex)

    case Loader.either(File.read!(path), %Caps{max_input: 2 ** 31}) do
      {:error, %Caxton.CompileError{} = error} -> {:error, Exception.message(error)}
      _loaded -> :ok
    end
  end

  @doc "Returns whether two paths lead to the same file, following links."
  @spec same_file?(Path.t(), Path.t()) :: boolean()
  def same_file?(one, other) do
    case {File.stat(one), File.stat(other)} do
      {{:ok, a}, {:ok, b}} -> a.major_device == b.major_device and a.inode == b.inode
      _missing -> false
    end
  end

  @spec has_file?(Path.t(), Path.t()) :: boolean()
  def has_file?(dir, name), do: File.regular?(Path.join(dir, name))

  @doc "Returns the sorted names in a folder. A folder that cannot be read counts as empty."
  @spec list_folder(Path.t()) :: [String.t()]
  def list_folder(dir) do
    case File.ls(dir) do
      {:ok, names} -> Enum.sort(names)
      {:error, _reason} -> []
    end
  end
end
