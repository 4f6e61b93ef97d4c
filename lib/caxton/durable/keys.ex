defmodule Caxton.Durable.Keys do
  @moduledoc false
  # Where durable agents keep what in the store. docs/formats.md says what each record holds.

  alias Caxton.Store
  alias Caxton.Store.Guests

  @doc "Returns the prefix of all that is an agent's own."
  @spec agent(String.t()) :: Store.key()
  def agent(name), do: "#{agents()}#{Guests.step(name)}/"

  @spec agents() :: Store.key()
  def agents, do: "caxton/agents/"

  @doc "Returns the agent's name in a list if this is the key of an owner, and else an empty list."
  @spec owned_name(Store.key()) :: [String.t()]
  def owned_name(key) do
    case String.split(key, "/") do
      ["caxton", "agents", name, "owner"] -> [URI.decode(name)]
      _other -> []
    end
  end

  @spec owner(String.t()) :: Store.key()
  def owner(name), do: agent(name) <> "owner"

  @spec journal(String.t()) :: Store.key()
  def journal(name), do: agent(name) <> "journal"

  @spec inbox(String.t(), String.t()) :: Store.key()
  def inbox(name, sequence_key), do: agent(name) <> "inbox/" <> sequence_key

  @spec drop_box(String.t(), String.t()) :: Store.key()
  def drop_box(name, id), do: agent(name) <> "drop/" <> id

  @doc "Returns the prefix of the parts, the outbox, the tasks and the dead letters, which one listing finds."
  @spec work(String.t()) :: Store.key()
  def work(name), do: agent(name) <> "work/"

  @spec part(String.t(), String.t()) :: Store.key()
  def part(name, id), do: work(name) <> "part/" <> id

  @spec outbox(String.t()) :: Store.key()
  def outbox(name), do: work(name) <> "outbox/"

  @spec outbox(String.t(), pos_integer()) :: Store.key()
  def outbox(name, number), do: outbox(name) <> Base.encode16(<<number::48>>)

  @spec dead_letter(String.t(), String.t()) :: Store.key()
  def dead_letter(name, id), do: work(name) <> "dead/" <> id

  @spec tasks(String.t()) :: Store.key()
  def tasks(name), do: work(name) <> "task/"

  @spec task(String.t(), String.t(), non_neg_integer()) :: Store.key()
  def task(name, id, number), do: "#{tasks(name)}#{id}/#{Base.encode16(<<number::32>>)}"

  @spec task_id(Store.key()) :: String.t()
  def task_id(key), do: key |> String.split("/") |> Enum.at(-2)

  @spec mark(String.t(), String.t()) :: Store.key()
  def mark(name, sender), do: marks(name) <> digest(sender)

  @spec marks(String.t()) :: Store.key()
  def marks(name), do: agent(name) <> "marks/"

  @spec receipt(String.t(), String.t()) :: Store.key()
  def receipt(name, key), do: agent(name) <> "receipts/" <> digest(key)

  @doc "Returns where format 1 kept the code that an agent was reloaded with."
  @spec reloaded_code(String.t(), String.t()) :: Store.key()
  def reloaded_code(name, id), do: agent(name) <> "code/" <> id

  @spec started() :: Store.key()
  def started, do: "caxton/started/"

  @spec started(String.t()) :: Store.key()
  def started(name), do: started() <> Guests.step(name)

  @spec program(String.t(), String.t()) :: Store.key()
  def program(id, part), do: "caxton/programs/#{id}/#{part}"

  @spec program_user(String.t(), String.t()) :: Store.key()
  def program_user(id, name), do: program(id, "users/" <> Guests.step(name))

  @spec topics() :: Store.key()
  def topics, do: "caxton/topics/"

  @spec topic(String.t(), String.t()) :: Store.key()
  def topic(topic, name), do: "#{topics()}#{digest(topic)}/#{Guests.step(name)}"

  @spec tenant_agents(String.t()) :: Store.key()
  def tenant_agents(tenant), do: "caxton/tenants/#{digest(tenant)}/"

  @spec tenant_agent(String.t(), String.t()) :: Store.key()
  def tenant_agent(tenant, name), do: tenant_agents(tenant) <> Guests.step(name)

  @spec notices() :: Store.key()
  def notices, do: "caxton/notices/"

  @spec notice(String.t(), String.t()) :: Store.key()
  def notice(id, name), do: "#{notices()}#{id}/#{Guests.step(name)}"

  @spec awake() :: Store.key()
  def awake, do: "caxton/awake/"

  @spec awake(non_neg_integer(), String.t()) :: Store.key()
  def awake(epoch, name), do: "#{awake()}#{epoch}/#{Guests.step(name)}"

  @spec due() :: Store.key()
  def due, do: "caxton/due/"

  @doc "Returns the prefix of the reminders for a time, which is in Unix milliseconds."
  @spec due(non_neg_integer()) :: Store.key()
  def due(time), do: due() <> Base.encode16(<<time::48>>)

  @spec due(non_neg_integer(), non_neg_integer(), String.t()) :: Store.key()
  def due(time, epoch, name), do: "#{due(time)}/#{epoch}/#{Guests.step(name)}"

  @doc "Returns when a reminder is due. An `awake` key is due at once."
  @spec due_time(Store.key()) :: non_neg_integer()
  def due_time(<<"caxton/due/", time::binary-12, _rest::binary>>), do: String.to_integer(time, 16)
  def due_time(_awake), do: 0

  @spec kind_agents(String.t()) :: Store.key()
  def kind_agents(kind), do: "caxton/kinds/#{Guests.step(kind)}/agents/"

  @spec kind_agent(String.t()) :: Store.key()
  def kind_agent(name) do
    [kind, id] = :binary.split(name, "/")
    kind_agents(kind) <> Guests.step(id)
  end

  @spec kind_count(String.t()) :: Store.key()
  def kind_count(kind), do: "caxton/kinds/#{Guests.step(kind)}/count"

  @spec deployed_kinds() :: Store.key()
  def deployed_kinds, do: "caxton/deployed/"

  @spec deployed_kind(String.t()) :: Store.key()
  def deployed_kind(kind), do: deployed_kinds() <> Guests.step(kind)

  @spec lease(String.t()) :: Store.key()
  def lease(node), do: "caxton/nodes/" <> Guests.step(node)

  @doc "Returns the agent's name from a key that ends in one."
  @spec last_name(Store.key()) :: String.t()
  def last_name(key), do: key |> String.split("/") |> List.last() |> URI.decode()

  # Text that may be long is hashed, so that every key fits the store's limit.
  defp digest(text) do
    <<hash::binary-20, _rest::binary>> = :crypto.hash(:sha256, text)
    Base.encode16(hash, case: :lower)
  end
end
