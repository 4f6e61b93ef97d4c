defmodule Caxton.Stores.Postgres.Write do
  @moduledoc false
  # One caller's write, which runs in a statement of its own or in one that it shares.

  alias Caxton.Store
  alias Caxton.Stores.Postgres.{Repo, SQL}

  @enforce_keys [:kind, :items, :version, :expiry]
  defstruct [:kind, :items, :version, :expiry, :expected]

  @typedoc """
  A `:put` has no condition. An `:insert` needs its one key to be absent, and an `:update` needs it
  to have the version `expected`.
  """
  @type kind :: :put | :insert | :update
  @type t :: %__MODULE__{
          kind: kind(),
          items: [{Store.key(), binary()}],
          version: Store.version(),
          expiry: Store.expiry(),
          expected: Store.version() | nil
        }

  @typedoc "`:not_written` means that the write had no effect, and must be run alone."
  @type result :: :ok | :not_written | Store.failure()

  @spec keys(t()) :: [Store.key()]
  def keys(write), do: for({key, _value} <- write.items, do: key)

  @spec run_alone(module(), String.t(), t()) :: :ok | Store.failure()
  def run_alone(repo, table, %__MODULE__{kind: kind} = write) do
    case Repo.query(repo, SQL.write(table, write)) do
      {:ok, []} when kind != :put -> {:error, :conflict}
      {:ok, _rows} -> :ok
      {:error, reason} -> {:error, reason}
    end
  end

  @doc "Runs writes of one kind that have no key in common, and returns a result for each."
  @spec run_together(module(), String.t(), [t(), ...]) :: [result()]
  def run_together(repo, table, [write]), do: [run_alone(repo, table, write)]

  def run_together(repo, table, writes) do
    case Repo.query(repo, SQL.shared_write(table, writes)) do
      {:ok, rows} ->
        written = MapSet.new(rows, fn [version] -> version end)
        for write <- writes, do: if(write.version in written, do: :ok, else: :not_written)

      {:error, reason} ->
        # To repeat a write that may have committed could report a conflict with itself.
        result = if Repo.rejected?(reason), do: :not_written, else: {:error, reason}
        List.duplicate(result, length(writes))
    end
  end
end
