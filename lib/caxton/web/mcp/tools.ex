defmodule Caxton.Web.MCP.Tools do
  @moduledoc false
  # Lists and calls the MCP server's tools: agents' capabilities, and code mode.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, CodeMode, Message, Native, Options}
  alias Caxton.Platform.Delivery.{Ask, Router}
  alias Caxton.Schema.Guest
  alias Caxton.Web.{Call, Identity, Sender}
  alias Caxton.Web.MCP.Offers

  @code_tool "run_code"
  @page 100
  @default_timeout "30000"

  @doc "The cursor is the name of the last tool on the page before."
  @spec list(Call.t(), term()) :: map()
  def list(call, cursor) do
    later =
      for {name, _offers} = tool <- offers(call), not is_binary(cursor) or name > cursor, do: tool

    {page, rest} = later |> Enum.sort() |> Enum.split(@page)

    tools =
      Enum.flat_map(page, fn {name, [{_agent, capability} | _others]} ->
        describe(name, capability)
      end)

    tools =
      if cursor == nil and code_mode?(call), do: [describe_code_mode(call) | tools], else: tools

    case {rest, List.last(page)} do
      {[], _last} -> %{tools: tools}
      {_more, {name, _offers}} -> %{tools: tools, nextCursor: name}
    end
  end

  @spec call(Call.t(), String.t(), term()) ::
          {:ok, map(), audit :: map()} | {:error, atom(), String.t()}
  def call(_call, _name, args) when not is_map(args),
    do: {:error, :invalid_params, "arguments must be an object"}

  def call(call, name, args) do
    cond do
      name == @code_tool and code_mode?(call) ->
        report(run_code(call, args), %{tool: name})

      offers = offers(call)[name] ->
        sender = Sender.register(call.platform, call.settings.name, call.identity.tenant)
        {entry(name: agent), capability} = Offers.best(call.platform, sender, offers)
        report(ask(call, sender, agent, capability, args), %{tool: name, agent: agent})

      true ->
        {:error, :invalid_params, "there is no tool #{Options.show(name)}"}
    end
  end

  defp offers(call) do
    if Identity.may?(call.identity, :send_message),
      do: Offers.by_tool(call.platform, call.identity, [@code_tool]),
      else: %{}
  end

  defp report({:ok, result}, audit), do: {:ok, result, audit}

  defp report({:error, why}, audit) do
    text = if is_exception(why), do: Exception.message(why), else: why
    {:ok, Map.put(text_result(text), :isError, true), Map.put(audit, :event, :failed)}
  end

  defp text_result(text), do: %{content: [%{type: "text", text: text}]}

  ## Capabilities

  defp describe(name, capability) do
    case schemas(capability) do
      {:ok, input, output} ->
        about = capability["properties"]["description"]

        tool = %{
          name: name,
          inputSchema: if(any?(input), do: %{type: "object"}, else: as_object(input, "input"))
        }

        tool = if is_binary(about), do: Map.put(tool, :description, about), else: tool

        [
          if(any?(output),
            do: tool,
            else: Map.put(tool, :outputSchema, as_object(output, "result"))
          )
        ]

      {:error, _too_large} ->
        []
    end
  end

  defp schemas(capability) do
    case {Guest.new(capability["input"]), Guest.new(capability["output"])} do
      {{:ok, input}, {:ok, output}} -> {:ok, input, output}
      _too_large -> {:error, "the capability's schemas are too large to be enforced"}
    end
  end

  # MCP's arguments and structured results are objects, so any other value is wrapped in one.
  defp as_object(%Guest{schema: schema} = guest, key) do
    if object?(guest) do
      # One client refuses the whole list if a property's schema is a boolean.
      Map.replace_lazy(Map.put(schema, "type", "object"), "properties", &properties/1)
    else
      %{"type" => "object", "properties" => properties(%{key => schema}), "required" => [key]}
    end
  end

  defp properties(%{} = schemas) do
    Map.new(schemas, fn
      {name, %{} = schema} -> {name, schema}
      {name, false} -> {name, %{"not" => %{}}}
      {name, _anything} -> {name, %{}}
    end)
  end

  defp properties(_invalid), do: %{}

  defp any?(guest), do: guest.schema in [true, %{}]
  defp object?(%Guest{schema: %{"type" => type}}), do: type == "object"
  defp object?(%Guest{schema: schema}), do: is_map(schema) and is_map_key(schema, "properties")

  defp ask(call, sender, agent, capability, args) do
    timeout = Call.timeout!(%{call | query: Map.put_new(call.query, "timeout", @default_timeout)})

    with {:ok, input, output} <- schemas(capability),
         content = if(any?(input) or object?(input), do: args, else: args["input"]),
         :ok <- Guest.check(input, content, "the input"),
         message = Router.trace(request(capability, content)),
         {:ok, reply} <- Ask.ask(call.platform, sender, [agent], message, %{timeout: timeout}) do
      read_reply(reply, output)
    end
  end

  defp request(capability, content) do
    %Message{
      performative: :request,
      content: content,
      conversation_id: Native.uuid(),
      params: %{"capability" => capability["name"]}
    }
  end

  defp read_reply(%{performative: performative, content: content}, _output)
       when performative in [:failure, :refuse, :not_understood] do
    {:error, "#{performative}: #{text(content)}"}
  end

  defp read_reply(%{content: content}, output) do
    with :ok <- Guest.check(output, content, "the agent's answer") do
      cond do
        not any?(output) and not object?(output) -> {:ok, structured(content, %{result: content})}
        is_map(content) -> {:ok, structured(content, content)}
        true -> {:ok, text_result(text(content))}
      end
    end
  end

  defp structured(content, object),
    do: Map.put(text_result(text(content)), :structuredContent, object)

  defp text(content) do
    if is_binary(content) and String.valid?(content) do
      content
    else
      {:ok, json} = Codec.to_json(content)
      json
    end
  end

  ## Code mode

  # An API with signers runs only code that has been signed.
  defp code_mode?(call),
    do: Identity.may?(call.identity, :run_code) and call.settings.signers == []

  defp code_mode(%Call{identity: identity} = call) do
    CodeMode.tool(
      tools: Map.take(call.platform.tools, identity.tools),
      runtime: identity.runtime,
      tenant: if(identity.tenant != :host, do: identity.tenant)
    )
  end

  defp describe_code_mode(call) do
    tool = code_mode(call)
    %{name: @code_tool, description: tool.description, inputSchema: tool.parameter_schema}
  end

  defp run_code(call, args) do
    with {:ok, text} <- code_mode(call).callback.(args), do: {:ok, text_result(text)}
  end
end
