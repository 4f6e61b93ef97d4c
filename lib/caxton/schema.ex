defmodule Caxton.Schema do
  @moduledoc false
  # A compiled JSON Schema.

  alias Caxton.{Codec, Native}

  @type t :: reference()

  @doc "A `$ref` may name one of `siblings`."
  @spec compile(term(), map()) :: {:ok, t()} | {:error, String.t()}
  def compile(schema, siblings \\ %{}) do
    with {:ok, schema} <- Codec.encode(schema, "schema"),
         {:ok, siblings} <- Codec.encode(siblings, "schemas", 1) do
      Native.schema(schema, siblings)
    else
      {:error, error} -> {:error, error.message}
    end
  end

  @doc "A fault is a JSON Pointer, and what is wrong there."
  @spec check(t(), term()) :: :ok | {:error, {pointer :: String.t(), String.t()}}
  def check(schema, value) do
    case Codec.encode(value, "content") do
      {:ok, wire} -> if fault = Native.violation(schema, wire), do: {:error, fault}, else: :ok
      {:error, error} -> {:error, {"", error.message}}
    end
  end
end
