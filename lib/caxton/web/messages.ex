defmodule Caxton.Web.Messages do
  @moduledoc false
  # The actions that send messages and read conversations.

  import Kernel, except: [send: 2]

  alias Caxton.{History, Message, Native, Options}
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Delivery.{Address, Ask, Router}
  alias Caxton.Web.{Call, Error, Response, Sender}

  @max_timeout 300_000

  @spec send(Call.t()) :: Call.result()
  def send(call) do
    {addresses, message} = parse!(call.body)

    case Router.send(call.platform, sender(call), addresses, message) do
      [] ->
        {:ok, Response.json(202, %{conversation_id: message.conversation_id}), audit(addresses)}

      [error | _others] ->
        {:error, error}
    end
  end

  @spec ask(Call.t()) :: Call.result()
  def ask(call) do
    {timeout, body} = Map.pop(call.body, "timeout", 5_000)

    if timeout not in 0..@max_timeout do
      raise ArgumentError, "timeout must be from 0 to #{@max_timeout} milliseconds"
    end

    {addresses, message} = parse!(body)
    opts = %{timeout: timeout}

    with {:ok, reply} <- Ask.ask(call.platform, sender(call), addresses, message, opts) do
      fields = reply |> Guest.fields() |> Map.put_new(:content, nil)
      {:ok, Response.json(200, fields), audit(addresses)}
    end
  end

  @spec conversations(Call.t()) :: Call.result()
  def conversations(call) do
    with {:ok, opts} <- Call.history_options(call) do
      conversations = History.conversations([limit: Call.limit!(call, 100)] ++ opts)
      {:ok, Response.json(200, %{conversations: conversations})}
    end
  end

  @spec conversation(Call.t()) :: Call.result()
  def conversation(call) do
    with {:ok, opts} <- Call.history_options(call) do
      case History.conversation(call.id, opts) do
        [] ->
          message = "the history has no conversation #{Options.show(call.id)}"
          {:error, Error.new(404, :unknown_conversation, message)}

        messages ->
          {:ok, Response.json(200, %{id: call.id, messages: messages})}
      end
    end
  end

  defp sender(call), do: Sender.register(call.platform, call.settings.name, call.identity.tenant)

  defp parse!(body) do
    {to, fields} = Map.pop(body, "to")

    with {:ok, addresses} <- addresses(to),
         {:ok, message} <- Fields.merge(%Message{}, fields) do
      {addresses, message |> put_conversation_id() |> Router.trace()}
    else
      {:error, why} -> raise ArgumentError, why
    end
  end

  defp addresses(nil), do: {:error, "to is required"}
  defp addresses(to), do: Address.from_guest(to)

  # An id lets the caller find the conversation later. A signed message gets none, because its
  # signature also covers the lack of an id.
  defp put_conversation_id(message) do
    if message.conversation_id == nil and message.params["signature"] == nil do
      %{message | conversation_id: Native.uuid()}
    else
      message
    end
  end

  defp audit([name]) when is_binary(name), do: %{agent: name}
  defp audit(_group_or_several), do: %{}
end
