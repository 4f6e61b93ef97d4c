defmodule Caxton.Message.Performative do
  @moduledoc false
  # Converts between the atoms of performatives and their spellings, and never creates an atom.

  alias Caxton.Options

  @all ~w(accept_proposal agree cancel cfp confirm disconfirm failure inform inform_done inform_if
          inform_ref not_understood propagate propose proxy query query_if query_ref refuse
          reject_proposal request request_when request_whenever subscribe)a

  @spellings for atom <- @all, do: {atom, String.replace(Atom.to_string(atom), "_", "-")}
  @by_spelling Map.new(@spellings, fn {atom, spelling} -> {spelling, atom} end)

  @spec all() :: [atom()]
  def all, do: @all

  @doc "Returns the quoted type `:accept_proposal | :agree | ...`."
  @spec union_type() :: Macro.t()
  def union_type do
    @all
    |> Enum.reverse()
    |> Enum.reduce(fn atom, union -> quote(do: unquote(atom) | unquote(union)) end)
  end

  @doc "Casts an atom or a string, in any letter case and with `-` or `_` between its words."
  @spec cast(term()) :: {:ok, atom()} | {:error, String.t()}
  for {atom, spelling} <- @spellings do
    def cast(unquote(atom)), do: {:ok, unquote(atom)}
    def cast(unquote(spelling)), do: {:ok, unquote(atom)}
  end

  def cast(name) when is_atom(name) or (is_binary(name) and byte_size(name) < 32) do
    spelling = name |> to_string() |> String.downcase(:ascii) |> String.replace("_", "-")

    case Map.fetch(@by_spelling, spelling) do
      {:ok, atom} -> {:ok, atom}
      :error -> unknown(name)
    end
  end

  def cast(other), do: unknown(other)

  @doc "Like `cast/1`, but raises `ArgumentError`."
  @spec cast!(term()) :: atom()
  def cast!(name) do
    case cast(name) do
      {:ok, performative} -> performative
      {:error, why} -> raise ArgumentError, why
    end
  end

  @doc "Spells a performative as guests and FIPA do, with hyphens."
  @spec spell(atom()) :: String.t()
  for {atom, spelling} <- @spellings do
    def spell(unquote(atom)), do: unquote(spelling)
  end

  defp unknown(name) do
    suggestion = Options.suggest(name, Keyword.values(@spellings))
    {:error, "unknown performative #{Options.show(name)}#{suggestion}"}
  end
end
