defmodule Caxton.Durable.Format1 do
  @moduledoc false
  # Upgrades a journal of format 1, whose one record also held the outbox and every sender's mark.
  #
  # The new head has the outbox and the marks as deferred writes. So the one conditional write of
  # that head is the whole upgrade, and a crash leaves the journal in one format or the other. Mail
  # in the inbox is read as it is.

  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Journal, Keys, Outbox, Parts, Programs, Records}
  alias Caxton.Message.Guest
  alias Caxton.StoreError

  @doc "Fills a blank journal from the value of the old record, and returns its parts' values."
  @spec upgrade(Journal.t(), map()) ::
          {:ok, Journal.t(), Parts.values()} | {:error, StoreError.t()}
  def upgrade(journal, old) do
    journal =
      journal
      |> Journal.update_head(
        status: :running,
        stream: old["outbox"]["stream"],
        sent: old["outbox"]["sent"],
        read: old["read"],
        declared: old["declared"],
        code: old["code"],
        format_1_until: System.system_time(:millisecond)
      )
      |> move_marks(old["seen"])
      |> move_outbox(old["outbox"]["letters"])

    values = %{
      "state" => old["state"].data,
      "timers" => Parts.timers_from_data(old["timers"]),
      "groups" => {Parts.groups_from_data(old["groups"]), old["offered"] || []}
    }

    with {:ok, journal} <- move_code(journal), do: {:ok, journal, values}
  end

  defp move_marks(journal, marks) do
    Enum.reduce(marks, journal, fn {sender, mark}, journal ->
      Journal.put(journal, Keys.mark(Journal.name(journal), sender), mark)
    end)
  end

  defp move_outbox(journal, messages) do
    Enum.reduce(messages, journal, fn [number, origin, %Bytes{data: wire}], journal ->
      receivers = [Guest.decode(wire).receiver]
      item = %Outbox.Item{number: number, origin: origin, wire: wire, receivers: receivers}
      Journal.put(journal, Keys.outbox(Journal.name(journal), number), Outbox.item_to_data(item))
    end)
  end

  # Format 1 stored code with an agent only if a reload had made it differ from the declared code.
  defp move_code(%Journal{head: %{code: code, declared: code}} = journal), do: {:ok, journal}

  # A stopped agent's next start runs the code that it gives, so its reloaded code is not needed.
  defp move_code(%Journal{head: %{declared: ""}} = journal) do
    {:ok, Journal.delete(journal, code_key(journal))}
  end

  defp move_code(journal) do
    with {:ok, value} <- Records.fetch(journal.store, code_key(journal)),
         module = Records.to_term(value),
         {:ok, journal} <- Journal.retain_program(journal, module) do
      reloaded = Records.from_term(Programs.without_source(module))
      journal = Journal.update_head(journal, reloaded: reloaded)
      {:ok, Journal.delete(journal, code_key(journal))}
    end
  end

  defp code_key(journal), do: Keys.reloaded_code(Journal.name(journal), journal.head.code)
end
