defmodule Caxton.Web.Messages do
  @moduledoc false
  # The routes that send messages, and those that read conversations.

  import Kernel, except: [send: 2]

  alias Caxton.{History, Message, Native, Options}
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Ask, Router}
  alias Caxton.Web.{Keeper, Operations, Routes}

  @longest_ask 300_000

  @spec send(Routes.call()) :: Routes.result()
  def send(call) do
    {platform, from, addresses, message} = prepare!(call, call.body)

    case Router.send(platform, from, addresses, message) do
      [] -> {202, %{conversation_id: message.conversation_id}, audit(addresses)}
      [error | _] -> {:error, error}
    end
  end

  @spec ask(Routes.call()) :: Routes.result()
  def ask(call) do
    {timeout, body} = Map.pop(call.body, "timeout", 5_000)

    if timeout not in 0..@longest_ask,
      do: raise(ArgumentError, "timeout must be from 0 to #{@longest_ask} milliseconds")

    {platform, from, addresses, message} = prepare!(call, body)

    with {:ok, reply} <- Ask.ask(platform, from, addresses, message, %{timeout: timeout}),
         do: {200, Map.put_new(Guest.fields(reply), :content, nil), audit(addresses)}
  end

  @spec conversations(Routes.call()) :: Routes.result()
  def conversations(call) do
    with {:ok, opts} <- Operations.history(call) do
      {200,
       %{
         conversations:
           History.conversations([limit: Operations.limit!(call.request, 100)] ++ opts)
       }}
    end
  end

  @spec conversation(Routes.call()) :: Routes.result()
  def conversation(call) do
    with {:ok, opts} <- Operations.history(call) do
      case History.conversation(call.id, opts) do
        [] ->
          {:error,
           {404, :unknown_conversation, "no conversation #{Options.show(call.id)} is remembered"}}

        messages ->
          {200, %{id: call.id, messages: messages}}
      end
    end
  end

  defp prepare!(%{settings: settings} = call, body) do
    {to, fields} = Map.pop(body, "to")

    with {:ok, addresses} <- if(to, do: Address.from_guest(to), else: {:error, "to is required"}),
         {:ok, message} <- Fields.merge(%Message{}, fields) do
      # So that it can be traced. A signature covers its conversation, or the lack of one.
      id = message.conversation_id || if(message.params["signature"] == nil, do: Native.uuid())

      {Config.get(settings.platform), Keeper.sender(settings, call.identity.tenant), addresses,
       Router.trace(%{message | conversation_id: id})}
    else
      {:error, why} -> raise ArgumentError, why
    end
  end

  defp audit([name]) when is_binary(name), do: %{agent: name}
  defp audit(_others), do: %{}
end
