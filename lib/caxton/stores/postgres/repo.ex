defmodule Caxton.Stores.Postgres.Repo do
  @moduledoc false
  # Calls the user's repo, which is Ecto's or any module that has at least `query/3`.

  @typedoc "What `get_dynamic_repo/0` returns, or `nil` for a repo that does not have it."
  @type dynamic_repo :: atom() | pid()

  @doc "Runs a statement and returns its rows. It is not logged, because it holds stored values."
  @spec query(module(), {String.t(), list()}) :: {:ok, [list()]} | {:error, term()}
  def query(repo, {sql, parameters}) do
    with {:ok, result} <- repo.query(sql, parameters, log: false) do
      {:ok, result.rows || []}
    end
  end

  @doc "Returns whether an error proves that its statement had no effect."
  @spec rejected?(term()) :: boolean()
  def rejected?(%{postgres: %{pg_code: code}}) do
    # These mean a failed connection, a server that is stopping, and an unknown outcome.
    not String.starts_with?(code, ["08", "57P", "40003"])
  end

  def rejected?(_error), do: false

  @spec in_transaction?(module()) :: boolean()
  def in_transaction?(repo), do: exports?(repo, :in_transaction?) and repo.in_transaction?()

  @doc """
  Returns whether another process's connection would serve the caller as well as its own.

  For a repo that cannot say, the answer is no.
  """
  @spec any_connection?(module()) :: boolean()
  def any_connection?(repo) do
    exports?(repo, :in_transaction?) and not repo.in_transaction?() and not checked_out?(repo) and
      default_pool?(repo)
  end

  defp checked_out?(repo), do: exports?(repo, :checked_out?) and repo.checked_out?()

  defp default_pool?(repo) do
    case pool_options(repo) do
      {:ok, opts} -> opts[:pool] in [nil, DBConnection.ConnectionPool]
      :error -> false
    end
  end

  defp pool_options(repo) do
    cond do
      exports?(repo, :__adapter__) -> running_pool_options(repo)
      exports?(repo, :config) -> {:ok, repo.config()}
      true -> :error
    end
  end

  # Ecto's `config/0` lacks the options given to `start_link/1`, and runs the repo's `init/2` each
  # time. So this reads the adapter's metadata, as Ecto's sandbox does. Its `:opts` field is not
  # documented, and if it goes, writes are not batched.
  defp running_pool_options(repo) do
    # Ecto is not a dependency, so a direct call would give a compiler warning.
    Map.fetch(apply(Ecto.Adapter, :lookup_meta, [repo.get_dynamic_repo()]), :opts)
  end

  @spec dynamic(module()) :: dynamic_repo()
  def dynamic(repo), do: if(exports?(repo, :get_dynamic_repo), do: repo.get_dynamic_repo())

  @spec put_dynamic(module(), dynamic_repo()) :: term()
  def put_dynamic(_repo, nil), do: nil
  def put_dynamic(repo, dynamic), do: repo.put_dynamic_repo(dynamic)

  defp exports?(repo, function) do
    Code.ensure_loaded?(repo) and function_exported?(repo, function, 0)
  end
end
