defmodule Caxton.Sandbox.Tools do
  @moduledoc false
  # Calls a `Caxton.Tool` for a guest.

  require Logger

  alias Caxton.{Options, Schema, Telemetry, Tool}
  alias Caxton.Sandbox.Secrets

  @type t :: %{
          optional(String.t()) => {(term(), Tool.context() -> Tool.result()), Schema.t() | nil}
        }

  @spec validate(term()) :: {:ok, t()} | {:error, String.t()}
  def validate(tools), do: Options.cast({:named, {:custom, __MODULE__, :validate_tool}}, tools)

  @spec validate_tool(term()) :: {:ok, {fun(), Schema.t() | nil}} | {:error, String.t()}
  def validate_tool(fun) when is_function(fun, 2), do: {:ok, {fun, nil}}

  def validate_tool(fun) when is_function(fun, 1),
    do: {:ok, {fn args, _context -> fun.(args) end, nil}}

  def validate_tool({fun, [schema: schema]}) when is_function(fun) do
    with {:ok, {fun, nil}} <- validate_tool(fun), do: checked(fun, schema)
  end

  def validate_tool(module) when is_atom(module), do: validate_tool({module, []})

  def validate_tool({module, opts}) when is_atom(module) and is_list(opts) do
    fun = &module.call(&1, &2, opts)

    cond do
      not (Code.ensure_loaded?(module) and function_exported?(module, :call, 3)) ->
        validate_tool(0)

      function_exported?(module, :schema, 1) ->
        checked(fun, module.schema(opts))

      true ->
        {:ok, {fun, nil}}
    end
  end

  def validate_tool(_other),
    do: {:error, "a function, {function, schema: schema}, a Caxton.Tool or {tool, options}"}

  @spec serve(t(), list(), Caxton.Sandbox.HostCalls.job(), map()) ::
          {:ok, term()} | {:error, atom(), String.t()}
  def serve(tools, request, job, caller \\ %{agent: nil, tenant: nil, idempotency_key: nil})

  def serve(tools, ["tool", name, args], job, caller) when is_map_key(tools, name) do
    job.started.()
    context = Map.merge(caller, %{tool: name, traceparent: Telemetry.traceparent()})

    Telemetry.span(:tool, Map.delete(context, :idempotency_key), fn ->
      call(tools[name], args, context, job)
    end)
  end

  def serve(tools, ["tool", name, _args], _job, _caller) do
    granted =
      if tools == %{},
        do: "it has no tools",
        else: "it has #{tools |> Map.keys() |> Enum.join(", ")}"

    {:error, :unauthorized,
     "unauthorized: the guest was not granted the tool #{Options.show(name)}; #{granted}"}
  end

  def serve(_tools, _request, _job, _caller),
    do: {:error, :unavailable, "only an agent can make that call"}

  @spec check(Schema.t() | nil, term()) :: :ok | {:error, {:invalid_arguments, String.t()}}
  def check(nil, _args), do: :ok

  def check(schema, args) do
    with {:error, {path, why}} <- Schema.check(schema, args) do
      {:error, {:invalid_arguments, "args#{path} does not fit: #{why}"}}
    end
  end

  defp call({fun, schema}, args, %{tool: name} = context, job) do
    case with(
           :ok <- check(schema, args),
           do: fun.(args, %{context | traceparent: Telemetry.traceparent()})
         ) do
      {:ok, value} ->
        {:ok, value}

      {:secret, value} when is_binary(value) ->
        {:ok, Secrets.note(job.owner, value)}

      {:error, {:invalid_arguments, why}} ->
        {:error, :invalid_arguments, "invalid_arguments: for the tool #{name}, #{why}"}

      {:error, reason} ->
        {:error, :tool_error, "the tool #{name} failed: #{describe(reason)}"}

      value ->
        {:ok, value}
    end
  catch
    kind, reason ->
      banner = Secrets.redact(Exception.format_banner(kind, reason, __STACKTRACE__), job.owner)

      Logger.warning(fn ->
        "Caxton: the tool #{name} crashed: #{inspect(banner, printable_limit: 2000)}"
      end)

      {:error, :tool_error, "the tool #{name} failed: #{String.trim_leading(banner, "** ")}"}
  end

  defp checked(fun, schema) do
    case Schema.compile(schema) do
      {:ok, schema} -> {:ok, {fun, schema}}
      {:error, why} -> {:error, "a tool whose schema is valid (#{why})"}
    end
  end

  defp describe(reason) when is_binary(reason),
    do: if(String.valid?(reason), do: reason, else: Options.show(reason))

  defp describe(reason) when is_atom(reason), do: Atom.to_string(reason)
  defp describe(reason) when is_exception(reason), do: Exception.message(reason)
  defp describe(reason), do: Options.show(reason)
end
