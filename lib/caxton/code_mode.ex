defmodule Caxton.CodeMode do
  @moduledoc """
  One tool by which a language model runs code over all your other tools. See
  [Snippets](snippets.md#code-mode).

      iex> tool = Caxton.CodeMode.tool(tools: [price: fn "A" -> 250 end])
      iex> tool.callback.(%{"code" => "2 * await tools.price('A')"})
      {:ok, "500"}
  """

  alias Caxton.{Codec, CompileError, Result, RuntimeError}
  alias Caxton.CodeMode.Catalog
  alias Caxton.Sandbox.Secrets
  alias Caxton.Tool.Declarations

  @type t :: %{
          name: String.t(),
          description: String.t(),
          parameter_schema: map(),
          callback: (map() -> {:ok, String.t()} | {:error, RuntimeError.t()})
        }

  @max_declared_tools 20
  @max_declared_bytes 16_000
  @max_value_bytes 16_000
  @max_log_bytes 4_000

  @instructions """
  Runs JavaScript or TypeScript in a sandbox, and gives back its value and what it logged. The value \
  is that of a top-level `return` or of the last expression. Top-level `await` works. There is no \
  file system, and nothing is kept between runs. Long output is cut, so filter and \
  sum up in the code. Call a tool with `await tools.name(args)`.
  """

  @parameter_schema %{
    "type" => "object",
    "properties" => %{"code" => %{"type" => "string", "description" => "The code to run."}},
    "required" => ["code"],
    "additionalProperties" => false
  }

  @doc """
  Returns the tool. It takes the options of `Caxton.eval/3`.

  The callback gives `{:ok, text}` for the code's own errors too, so that the model can mend them.
  It gives `{:error, error}` only when the node is overloaded or the tenant is over a quota.

  With more than #{@max_declared_tools} tools, or #{@max_declared_bytes} bytes of declarations, the
  description does not declare them. The model's code then finds them with `tools.search` and
  `tools.describe`.
  """
  @spec tool(keyword()) :: t()
  def tool(opts \\ []) do
    tools = Map.get(Caxton.eval_options!(opts), :tools, %{})
    declarations = Declarations.all(tools)

    {listing, tools} =
      if map_size(tools) > @max_declared_tools or byte_size(declarations) > @max_declared_bytes do
        {listing, finders} = Catalog.new(tools)
        {listing, Enum.to_list(tools) ++ finders}
      else
        {declarations, tools}
      end

    %{
      name: "run_code",
      description: @instructions <> network(opts[:fetch]) <> "\n" <> listing,
      parameter_schema: @parameter_schema,
      callback: &run(&1, Keyword.put(opts, :tools, tools))
    }
  end

  defp network(nil), do: "There is no network.\n"
  defp network(_policy), do: "`fetch` reaches the hosts that you have been allowed.\n"

  defp run(%{code: code}, opts), do: run(%{"code" => code}, opts)

  defp run(%{"code" => code}, opts) when is_binary(code) do
    case Caxton.eval(code, nil, opts) do
      {:ok, %Result{value: value, logs: logs}} ->
        {:ok, json} = Codec.to_json(value)
        {:ok, report(Secrets.redact(json, self()), logs)}

      {:error, %RuntimeError{kind: kind} = error} when kind in [:overloaded, :quota_exceeded] ->
        {:error, error}

      {:error, %RuntimeError{} = error} ->
        text = String.trim_trailing("Error (#{error.kind}): #{error.message}\n#{error.stack}")
        {:ok, report(text, error.logs)}

      {:error, %CompileError{} = error} ->
        {:ok, report("Error: " <> Exception.message(error), [])}
    end
  end

  defp run(_args, _opts), do: {:ok, ~s(Error: the arguments must be {"code": "..."})}

  defp report(text, []), do: cut(text, @max_value_bytes)

  defp report(text, logs) do
    cut(text, @max_value_bytes) <> "\n\nLogs:\n" <> cut(Enum.join(logs, "\n"), @max_log_bytes)
  end

  defp cut(text, limit) when byte_size(text) <= limit, do: text

  defp cut(text, limit) do
    # A byte that continues a character is no place to cut.
    size = Enum.find(limit..0//-1, &(:binary.at(text, &1) not in 0x80..0xBF))
    binary_part(text, 0, size) <> "\n[truncated: #{byte_size(text) - size} more bytes were cut]"
  end
end
