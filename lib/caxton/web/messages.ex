defmodule Caxton.Web.Messages do
  @moduledoc false
  # The actions that send messages and read conversations.

  import Kernel, except: [send: 2]

  alias Caxton.{History, Message, Native, Options}
  alias Caxton.Durable.Sending
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.Delivery.{Address, Ask, Router}
  alias Caxton.Web.{Call, Error, Idempotency, Response, Sender}

  @spec send(Call.t()) :: Call.result()
  def send(call) do
    {addresses, message, opts} = parse!(call)
    from = sender(call)

    case Sending.send(call.platform, from, addresses, Router.stamp(message, from), :plain, opts) do
      [] ->
        {:ok, Response.json(202, %{conversation_id: message.conversation_id}), audit(addresses)}

      [error | _others] ->
        {:error, error}
    end
  end

  @spec ask(Call.t()) :: Call.result()
  def ask(call) do
    {addresses, message, opts} = parse!(call)
    from = sender(call)

    with {:ok, opts} <- Sending.prepare_ask(call.platform, from, addresses, opts),
         {:ok, reply} <- Ask.ask(call.platform, from, addresses, message, opts) do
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

  defp parse!(call) do
    key = Idempotency.key!(call)
    {timeout, body} = Call.pop_timeout!(call)
    {to, fields} = Map.pop(body, "to")

    with {:ok, addresses} <- addresses(to),
         {:ok, message} <- Fields.merge(%Message{}, fields) do
      message = message |> put_conversation_id(key, addresses) |> Router.trace()
      {addresses, message, options(timeout, key)}
    else
      {:error, why} -> raise ArgumentError, why
    end
  end

  defp options(timeout, nil), do: %{timeout: timeout}
  defp options(timeout, key), do: %{timeout: timeout, idempotency_key: key}

  defp addresses(nil), do: {:error, "to is required"}
  defp addresses(to), do: Address.from_guest(to)

  # An id lets the caller find the conversation later. A signed message gets none, because its
  # signature also covers the lack of an id.
  defp put_conversation_id(message, key, addresses) do
    if message.conversation_id == nil and message.params["signature"] == nil do
      %{message | conversation_id: new_conversation_id(key, addresses)}
    else
      message
    end
  end

  defp new_conversation_id(nil, _addresses), do: Native.uuid()

  defp new_conversation_id(key, addresses),
    do: Idempotency.conversation_id(key, Enum.filter(addresses, &is_binary/1))

  defp audit([name]) when is_binary(name), do: %{agent: name}
  defp audit(_group_or_several), do: %{}
end
