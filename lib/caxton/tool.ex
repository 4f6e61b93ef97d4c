defmodule Caxton.Tool do
  @moduledoc """
  A function of the host that a guest may call with `await ctx.tools.call(name, args)`. See
  [Tools](tools.md).

  In a `tools:` option, each tool is one of:

    * a function of the arguments, or of the arguments and the `t:context/0`
    * `{function, options}`. The arguments are checked against `schema:`, a JSON Schema.
      `description:` and `output_schema:` are for `declarations/1`
    * a module of this behaviour, or `{module, options}`
  """

  @typedoc """
  Who is calling. `agent` and `tenant` are `nil` under `Caxton.run/3`. In an agent's turn,
  `idempotency_key` is the same each time that the turn is repeated after a crash.
  """
  @type context :: %{
          tool: String.t(),
          agent: String.t() | nil,
          tenant: String.t() | nil,
          idempotency_key: String.t() | nil,
          traceparent: String.t() | nil
        }

  @typedoc """
  A bare value counts as `{:ok, value}`. A secret is given to the guest, and masked in its logs
  and errors. The guest can read the reason of an error.
  """
  @type result :: {:ok, term()} | {:secret, String.t()} | {:error, term()} | term()

  @doc """
  Runs the tool, in a process of its own. `args` is JSON data with string keys.

  The guest can read the text of `raise "text"`. Of any other crash it learns only the name, and
  the rest goes to the log.
  """
  @callback call(args :: term(), context(), options :: keyword()) :: result()

  @doc """
  Returns the JSON Schema of the arguments. It is called once, and may raise for a wrong option.
  """
  @callback schema(options :: keyword()) :: map() | boolean()

  @doc "Returns what the tool does, for `declarations/1`."
  @callback description(options :: keyword()) :: String.t()

  @doc "Returns the JSON Schema of the result, for `declarations/1`. Results are not checked."
  @callback output_schema(options :: keyword()) :: map() | boolean()

  @optional_callbacks schema: 1, description: 1, output_schema: 1

  @doc """
  Returns the TypeScript that declares a [snippet](snippets.md)'s `tools`, for a model or an editor.

      iex> double = {&(&1 * 2), description: "Doubles.", schema: %{type: "number"}}
      iex> Caxton.Tool.declarations(double: double)
      "declare const tools: {\\n  /** Doubles. */\\n  double(args: number): Promise<unknown>;\\n};\\n"
  """
  @spec declarations(keyword() | map()) :: String.t()
  def declarations(tools) do
    schema = [tools: [type: {:custom, Caxton.Sandbox.Tools, :validate}]]
    Caxton.Tool.Declarations.all(Caxton.Options.validate!([tools: tools], schema).tools)
  end
end
