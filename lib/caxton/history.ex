defmodule Caxton.History do
  @moduledoc """
  Recent logs, conversations and failed turns, from a platform that has the option `history:`.

  They are kept in memory on the node where they happened, and these functions gather them from
  every node. Each takes the option `:platform`, and `:tenant` to see only that tenant's.
  """

  alias Caxton.{Codec, Native, Options}
  alias Caxton.Agent.FailedTurn
  alias Caxton.Platform.{Config, Peers, Recorder}

  @options [
    platform: Config.option(),
    tenant: [type: {:custom, __MODULE__, :validate_tenant}, default: :host]
  ]

  # A conversation's agents are read from this many of its first messages.
  @messages_for_agents 50

  @type line :: %{time: DateTime.t(), level: Logger.level(), text: String.t()}

  @typedoc """
  A message with no `conversation_id` makes a conversation with its replies, whose `id` is what they
  reply to.
  """
  @type conversation :: %{
          id: String.t(),
          messages: pos_integer(),
          agents: [String.t()],
          time: DateTime.t()
        }

  @doc """
  Returns what an agent logged and why its turns failed, the oldest first.

  `since:` leaves out everything up to that `DateTime`.
  """
  @spec logs(String.t(), keyword()) :: [line()]
  def logs(agent, opts \\ []) when is_binary(agent) do
    opts = Options.complete!(opts, [{:since, type: {:struct, DateTime}} | @options])
    since = if opts.since, do: DateTime.to_unix(opts.since, :microsecond), else: 0

    for item <- gather(opts, {:logs, agent}, :_), item.microseconds > since do
      Map.put(item.data, :time, time(item))
    end
  end

  @doc "Returns the latest conversations first, and at most `limit:` (100) of them."
  @spec conversations(keyword()) :: [conversation()]
  def conversations(opts \\ []) do
    opts = Options.complete!(opts, [{:limit, type: :count, default: 100} | @options])

    opts
    |> gather(:messages, :_)
    |> Enum.group_by(& &1.subject)
    |> Enum.sort_by(fn {_id, items} -> List.last(items).microseconds end, :desc)
    |> Enum.take(opts.limit)
    |> Enum.map(fn {id, items} ->
      %{id: id, messages: length(items), agents: agents(items), time: time(List.last(items))}
    end)
  end

  @doc """
  Returns a conversation's messages in order, as JSON data with the fields that a guest sees.

  A message that was not delivered has its reason under `"undelivered"`. One of over 4 KiB has
  `"truncated"` in place of its content.
  """
  @spec conversation(String.t(), keyword()) :: [map()]
  def conversation(id, opts \\ []) when is_binary(id) do
    opts |> Options.complete!(@options) |> gather(:messages, id) |> messages()
  end

  @doc """
  Returns an agent's failed turns, the latest first, as JSON data for `Caxton.Testing.replay/2`.

  Each has the `"error"`, the `"message"` or `"event"`, the `"state"`, `"seed"` and `"clock"`, and
  the `"results"` of its tools, asks and store calls. Secrets from tools are masked. A turn is not
  kept if it has over 256 KiB of input or of results, or if it ran on kept globals.
  """
  @spec failures(String.t(), keyword()) :: [map()]
  def failures(agent, opts \\ []) when is_binary(agent) do
    opts
    |> Options.complete!(@options)
    |> gather(:failures, agent)
    |> Enum.reverse()
    |> Enum.map(&FailedTurn.export(&1.data))
  end

  @doc false
  @spec validate_tenant(term()) :: {:ok, String.t() | :host | nil} | {:error, String.t()}
  def validate_tenant(tenant) when tenant in [nil, :host], do: {:ok, tenant}
  def validate_tenant(tenant), do: Options.cast(:tenant, tenant)

  defp gather(opts, ring, subject) do
    platform = Config.running!(opts.platform)

    if platform.history == nil do
      raise ArgumentError, "the platform keeps no history; give it the option history: true"
    end

    platform
    |> Peers.everywhere(Recorder, :read, [platform.name, ring, subject, opts.tenant])
    |> Enum.concat()
    |> Enum.sort_by(& &1.microseconds)
  end

  defp agents(items) do
    for message <- messages(Enum.take(items, @messages_for_agents)),
        agent <- [message["sender"], message["receiver"]],
        agent != nil,
        uniq: true,
        do: agent
  end

  defp messages(items),
    do: items |> Enum.map(&message(&1.data)) |> Enum.sort_by(& &1["timestamp"])

  defp message(%{wire: wire, error: error, truncated: truncated?}) do
    {:ok, fields} = Codec.from_json(Native.to_json(wire))
    fields = if error, do: Map.put(fields, "undelivered", Atom.to_string(error)), else: fields
    if truncated?, do: Map.put(fields, "truncated", true), else: fields
  end

  defp time(item), do: DateTime.from_unix!(item.microseconds, :microsecond)
end
