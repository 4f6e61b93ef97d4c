defmodule Caxton.Sandbox.Tools do
  @moduledoc false
  # Validates a `tools:` option, and calls a `Caxton.Tool` for a guest.

  alias Caxton.{Options, Schema, Telemetry, Tool}
  alias Caxton.Message.Fields
  alias Caxton.Sandbox.{Crash, HostCalls, Secrets, Undefined}

  @typedoc "The schemas here are as they were given, for a tool's declaration."
  @type about :: %{description: String.t() | nil, schema: term(), output_schema: term()}
  @type tool :: {(term(), Tool.context() -> Tool.result()), Schema.t() | nil, about()}
  @type t :: %{optional(String.t()) => tool()}

  @expected "a function, {function, schema: schema, description: text, output_schema: schema}, " <>
              "a Caxton.Tool or {tool, options}"
  @about %{description: nil, schema: nil, output_schema: nil}
  @no_agent %{agent: nil, tenant: nil, idempotency_key: nil}

  @spec validate(term()) :: {:ok, t()} | {:error, String.t()}
  def validate(tools), do: Options.cast({:named, {:custom, __MODULE__, :validate_tool}}, tools)

  @spec validate_tool(term()) :: {:ok, tool()} | {:error, String.t()}
  def validate_tool(fun) when is_function(fun, 2), do: {:ok, {fun, nil, @about}}

  def validate_tool(fun) when is_function(fun, 1) do
    validate_tool(fn args, _context -> fun.(args) end)
  end

  def validate_tool({fun, opts}) when is_function(fun) do
    if Keyword.keyword?(opts) and Enum.all?(Keyword.keys(opts), &is_map_key(@about, &1)) do
      with {:ok, {fun, nil, _about}} <- validate_tool(fun), do: new(fun, Map.new(opts))
    else
      {:error, @expected}
    end
  end

  # A tool that has been validated already keeps its compiled schema.
  def validate_tool({fun, _schema, %{output_schema: _}} = tool) when is_function(fun, 2),
    do: {:ok, tool}

  def validate_tool(module) when is_atom(module), do: validate_tool({module, []})

  def validate_tool({module, opts}) when is_atom(module) and is_list(opts) do
    if tool_module?(module) do
      given =
        for name <- Map.keys(@about), function_exported?(module, name, 1), into: %{} do
          {name, apply(module, name, [opts])}
        end

      new(&module.call(&1, &2, opts), given)
    else
      {:error, @expected}
    end
  end

  def validate_tool(_other), do: {:error, @expected}

  defp tool_module?(module) do
    Code.ensure_loaded?(module) and function_exported?(module, :call, 3)
  end

  defp new(fun, given) do
    with :ok <- check_description(given[:description]),
         {:ok, schema} <- compile(given, :schema),
         {:ok, _unused} <- compile(given, :output_schema) do
      {:ok, {fun, schema, Map.merge(@about, given)}}
    end
  end

  defp check_description(text) do
    if text == nil or (is_binary(text) and String.valid?(text)) do
      :ok
    else
      {:error, "a tool whose description is text"}
    end
  end

  defp compile(given, option) when not is_map_key(given, option), do: {:ok, nil}

  defp compile(given, option) do
    case Schema.compile(given[option]) do
      {:ok, schema} -> {:ok, schema}
      {:error, why} -> {:error, "a tool whose #{option} is valid (#{why})"}
    end
  end

  @doc "Serves a guest's request. `caller` has the `agent`, `tenant` and `idempotency_key`."
  @spec serve(t(), list(), HostCalls.job(), map()) :: HostCalls.reply()
  def serve(tools, request, job, caller \\ @no_agent)

  def serve(tools, ["tool", name, args | undefined], job, caller) when is_map_key(tools, name) do
    job.started.()
    context = Map.merge(caller, %{tool: name, traceparent: Telemetry.traceparent()})

    Telemetry.span(:tool, Map.delete(context, :idempotency_key), fn ->
      # A handler of the span's start may have set another parent.
      call(
        tools[name],
        {args, List.first(undefined)},
        %{context | traceparent: Telemetry.traceparent()},
        job
      )
    end)
  end

  def serve(tools, ["tool", name, _args | _undefined], _job, _caller) do
    granted = if tools == %{}, do: "no tools", else: Enum.join(Map.keys(tools), ", ")

    {:error, :unauthorized,
     "unauthorized: the guest was not granted the tool #{Options.show(name)}; it has #{granted}"}
  end

  def serve(_tools, _request, _job, _caller) do
    {:error, :unavailable, "only an agent can make that call"}
  end

  @doc "Checks a tool's arguments against its schema, if it has one."
  @spec check(Schema.t() | nil, term()) :: :ok | {:error, {:invalid_arguments, String.t()}}
  def check(nil, _args), do: :ok

  def check(schema, args) do
    case Schema.check(schema, args) do
      :ok -> :ok
      {:error, {path, why}} -> {:error, {:invalid_arguments, "args#{path} does not fit: #{why}"}}
    end
  end

  # An undefined argument is nil, as any other undefined value is, unless the schema refuses that.
  defp fit(schema, args, undefined) do
    case check(schema, args) do
      :ok -> {:ok, args}
      {:error, _why} when is_list(undefined) -> fit(schema, Undefined.drop(args, undefined), nil)
      {:error, why} -> {:error, why}
    end
  end

  defp call({fun, schema, _about}, {args, undefined}, %{tool: name} = context, job) do
    case fit(schema, args, undefined) do
      {:ok, args} -> fun.(args, context) |> note_secret(name, args, job) |> reply(name, job)
      {:error, reason} -> reply({:error, reason}, name, job)
    end
  catch
    kind, reason ->
      crash = {kind, reason, __STACKTRACE__}
      failed(name, Crash.report(crash, "the tool #{name}", job.owner, job.metadata))
  end

  defp note_secret({:secret, _secret} = result, tool, args, %{secret_read: tell}) do
    name = if is_map(args) and Fields.label?(args["name"], 256), do: args["name"]
    tell.(tool, name)
    result
  end

  defp note_secret(result, _tool, _args, _job), do: result

  defp reply({:ok, value}, _name, _job), do: {:ok, value}

  defp reply({:secret, secret}, _name, job) when is_binary(secret) do
    {:ok, Secrets.note(job.owner, secret, job.keeper)}
  end

  defp reply({:error, {:invalid_arguments, why}}, name, _job) do
    {:error, :invalid_arguments, "invalid_arguments: for the tool #{name}, #{why}"}
  end

  defp reply({:error, reason}, name, _job), do: failed(name, describe(reason))
  defp reply(value, _name, _job), do: {:ok, value}

  defp failed(name, why), do: {:error, :tool_error, "the tool #{name} failed: #{why}"}

  defp describe(reason) when is_binary(reason) do
    if String.valid?(reason), do: reason, else: Options.show(reason)
  end

  defp describe(reason) when is_atom(reason), do: Atom.to_string(reason)
  defp describe(reason) when is_exception(reason), do: Exception.message(reason)
  defp describe(reason), do: Options.show(reason)
end
