defmodule Caxton.FIPA.ACL do
  @moduledoc false
  # Between a message and what native/caxton_fipa reads and writes.

  alias Caxton.{Message, Native}
  alias Caxton.FIPA.{AID, Codec, Content}
  alias Caxton.Message.Fields

  @labels for label <- ~w(reply_with in_reply_to encoding language ontology protocol conversation_id)a,
              do: {label, String.replace("#{label}", "_", "-")}

  @parties [:sender, :receiver, :reply_to]

  @doc "Also says whether the content was marked as bytes."
  @spec read(binary()) :: {:ok, Message.t(), boolean()} | {:error, Caxton.DecodeError.t()}
  def read(text) do
    with {:ok, read} <- Codec.read(Native.read_acl(text, System.os_time(:millisecond))) do
      message = %Message{
        performative: Fields.performative!(read["performative"]),
        sender: read["sender"] && aid(read["sender"]),
        receiver: aids(read["receiver"]),
        reply_to: aids(read["reply_to"]),
        content: if(read["base64"], do: Base.decode64!(read["content"]), else: read["content"]),
        reply_by: read["reply_by"] && DateTime.from_unix!(read["reply_by"], :millisecond),
        params: read["params"]
      }

      {:ok, struct!(message, for({field, name} <- @labels, do: {field, read["labels"][name]})), read["base64"]}
    end
  end

  @spec write(Message.fields()) :: {:ok, binary()} | {:error, String.t()}
  def write(fields) do
    with {:ok, message} <- complete(fields), {:ok, message} <- Content.to_text(message) do
      bytes? = is_binary(message.content) and (message.encoding == "binary" or not String.valid?(message.content))

      Codec.write(
        %{
          performative:
            Fields.spell(
              Map.get(%{query: :query_ref, inform_done: :inform}, message.performative, message.performative)
            ),
          sender: message.sender && plain(message.sender),
          receiver: Enum.map(List.wrap(message.receiver), &plain/1),
          reply_to: Enum.map(List.wrap(message.reply_to), &plain/1),
          content: if(bytes?, do: Base.encode64(message.content), else: message.content),
          base64: bytes?,
          reply_by: message.reply_by && DateTime.to_unix(message.reply_by, :millisecond),
          labels: for({field, name} <- @labels, value = Map.fetch!(message, field), into: %{}, do: {name, value}),
          params: Map.new(message.params, fn {name, value} -> {name, Content.param(value)} end)
        },
        "message",
        &Native.write_acl/1
      )
    end
  catch
    {:not_an_agent, other} -> {:error, "expected a name or a %Caxton.FIPA.AID{}, got: #{Caxton.Options.show(other)}"}
  end

  # A struct is taken as it is, since one that was read may have longer labels than the platform allows.
  defp complete(%Message{performative: name} = message) do
    with {:ok, performative} <- Fields.performative(name), do: {:ok, %{message | performative: performative}}
  end

  defp complete(fields) when is_map(fields) or is_list(fields) do
    {parties, rest} = Enum.split_with(fields, &(is_tuple(&1) and elem(&1, 0) in @parties))
    with {:ok, message} <- Fields.merge(%Message{}, rest), do: {:ok, struct!(message, parties)}
  end

  defp complete(other), do: Fields.merge(%Message{}, other)

  defp aids([]), do: nil
  defp aids(read), do: Enum.map(read, &aid/1)

  defp aid(read) do
    %AID{
      name: read["name"],
      addresses: read["addresses"],
      resolvers: aids(read["resolvers"]) || [],
      params: read["params"]
    }
  end

  defp plain(name) when is_binary(name), do: %{name: name}
  defp plain(%AID{} = aid), do: %{Map.from_struct(aid) | resolvers: Enum.map(aid.resolvers, &plain/1)}
  defp plain(other), do: throw({:not_an_agent, other})
end
