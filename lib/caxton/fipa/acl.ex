defmodule Caxton.FIPA.ACL do
  @moduledoc false
  # Between a message and what native/caxton_fipa reads and writes.

  alias Caxton.{Message, Native}
  alias Caxton.FIPA.{AID, Content, Syntax}
  alias Caxton.Message.Fields

  @labels for label <-
                ~w(reply_with in_reply_to encoding language ontology protocol conversation_id)a,
              do: {label, String.replace("#{label}", "_", "-")}

  @parties for party <- [:sender, :receiver, :reply_to],
               key <- [party, "#{party}"],
               into: %{},
               do: {key, party}

  @doc "Also says whether the content was marked as bytes."
  @spec read(binary()) :: {:ok, Message.t(), boolean()} | {:error, Caxton.DecodeError.t()}
  def read(text) do
    with {:ok, read} <- Syntax.read(Native.read_acl(text, System.os_time(:millisecond))) do
      message = %Message{
        performative: Fields.performative!(read["performative"]),
        sender: read["sender"] && aid(read["sender"]),
        receiver: aids(read["receiver"]),
        reply_to: aids(read["reply_to"]),
        content: if(read["base64"], do: Base.decode64!(read["content"]), else: read["content"]),
        reply_by: read["reply_by"] && DateTime.from_unix!(read["reply_by"], :millisecond),
        params: read["params"]
      }

      {:ok, struct!(message, for({field, name} <- @labels, do: {field, read["labels"][name]})),
       read["base64"]}
    end
  end

  @spec write(Message.fields()) :: {:ok, binary()} | {:error, String.t()}
  def write(fields) do
    with {:ok, message} <- complete(fields), {:ok, message} <- Content.to_text(message) do
      bytes? =
        is_binary(message.content) and
          (message.encoding == "binary" or not String.valid?(message.content))

      Syntax.write(
        %{
          performative:
            Fields.spell(
              Map.get(
                %{query: :query_ref, inform_done: :inform},
                message.performative,
                message.performative
              )
            ),
          sender: message.sender && plain(message.sender),
          receiver: Enum.map(List.wrap(message.receiver), &plain/1),
          reply_to: Enum.map(List.wrap(message.reply_to), &plain/1),
          content: if(bytes?, do: Base.encode64(message.content), else: message.content),
          base64: bytes?,
          reply_by: message.reply_by && DateTime.to_unix(message.reply_by, :millisecond),
          labels:
            for(
              {field, name} <- @labels,
              value = Map.fetch!(message, field),
              into: %{},
              do: {name, value}
            ),
          params: Map.new(message.params, fn {name, value} -> {name, Content.param(value)} end)
        },
        "message",
        &Native.write_acl/1
      )
    end
  catch
    {:expected, what, other} -> {:error, "expected #{what}, got: #{Caxton.Options.show(other)}"}
  end

  # One that was read may have longer labels than the platform allows.
  defp complete(%Message{} = message) do
    read? = fn {field, value} ->
      (is_binary(value) and List.keymember?(@labels, field, 0)) or
        (field == :params and is_map(value))
    end

    {read, rest} = message |> Map.from_struct() |> Enum.split_with(read?)
    with {:ok, message} <- complete(rest), do: {:ok, struct!(message, read)}
  end

  defp complete(fields) when (is_map(fields) and not is_struct(fields)) or is_list(fields) do
    {parties, rest} =
      Enum.split_with(fields, &match?({key, _value} when is_map_key(@parties, key), &1))

    with {:ok, message} <- Fields.merge(%Message{}, rest),
         do: {:ok, struct!(message, for({key, value} <- parties, do: {@parties[key], value}))}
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

  defp plain(%AID{name: name, addresses: addresses, resolvers: resolvers, params: params}) do
    need(is_binary(name), "an AID's name to be a string", name)

    need(
      is_list(addresses) and Enum.all?(addresses, &is_binary/1),
      "an AID's addresses to be a list of strings",
      addresses
    )

    need(is_list(resolvers), "an AID's resolvers to be a list", resolvers)

    need(
      is_map(params) and Enum.all?(Map.values(params), &is_binary/1),
      "an AID's params to be a map of strings",
      params
    )

    %{name: name, addresses: addresses, resolvers: Enum.map(resolvers, &plain/1), params: params}
  end

  defp plain(other), do: throw({:expected, "a name or a %Caxton.FIPA.AID{}", other})

  defp need(true, _what, _value), do: :ok
  defp need(false, what, value), do: throw({:expected, what, value})
end
