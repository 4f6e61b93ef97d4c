defmodule Caxton.Schema do
  @moduledoc false
  # A compiled JSON Schema.

  alias Caxton.{Codec, Native}

  @type t :: reference()

  @doc "Compiles a schema. A `$ref` in it may name one of `siblings`."
  @spec compile(term(), map()) :: {:ok, t()} | {:error, String.t()}
  def compile(schema, siblings \\ %{}) do
    with {:ok, schema} <- Codec.encode(schema, "schema"),
         {:ok, siblings} <- Codec.encode(siblings, "schemas", 1) do
      Native.schema(schema, siblings)
    else
      {:error, error} -> {:error, error.message}
    end
  end

  @doc "Compiles a schema that `Caxton.Schema.Guest` has simplified."
  @spec compile_simple(term()) :: {:ok, t()} | {:error, String.t()}
  def compile_simple(schema) do
    case Codec.encode(schema, "schema") do
      {:ok, wire} -> Native.guest_schema(wire)
      {:error, error} -> {:error, error.message}
    end
  end

  @doc "Checks a value. An error has a JSON Pointer into the value, and what is wrong there."
  @spec check(t(), term()) :: :ok | {:error, {pointer :: String.t(), String.t()}}
  def check(schema, value) do
    case Codec.encode(value, "content") do
      {:ok, wire} -> check_encoded(schema, wire)
      {:error, error} -> {:error, {"", error.message}}
    end
  end

  defp check_encoded(schema, wire) do
    case Native.violation(schema, wire) do
      nil -> :ok
      {pointer, problem} -> {:error, {pointer, problem}}
    end
  end
end
