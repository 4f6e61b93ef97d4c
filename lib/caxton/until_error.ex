defmodule Caxton.UntilError do
  @moduledoc false
  # Loops whose steps return `{:ok, value}` or `{:error, error}`, and that stop at the first error.

  @spec map(Enumerable.t(), (term() -> {:ok, term()} | {:error, error})) ::
          {:ok, list()} | {:error, error}
        when error: term()
  def map(items, fun) do
    step = fn item, values ->
      with {:ok, value} <- fun.(item), do: {:ok, [value | values]}
    end

    with {:ok, values} <- reduce(items, [], step), do: {:ok, Enum.reverse(values)}
  end

  @doc "Runs steps that return `:ok` or `{:error, error}`."
  @spec each(Enumerable.t(), (term() -> :ok | {:error, error})) :: :ok | {:error, error}
        when error: term()
  def each(items, fun) do
    Enum.reduce_while(items, :ok, fn item, :ok ->
      case fun.(item) do
        :ok -> {:cont, :ok}
        error -> {:halt, error}
      end
    end)
  end

  @spec reduce(Enumerable.t(), acc, (term(), acc -> {:ok, acc} | {:error, error})) ::
          {:ok, acc} | {:error, error}
        when acc: term(), error: term()
  def reduce(items, acc, fun) do
    Enum.reduce_while(items, {:ok, acc}, fn item, {:ok, acc} ->
      case fun.(item, acc) do
        {:ok, acc} -> {:cont, {:ok, acc}}
        error -> {:halt, error}
      end
    end)
  end
end
