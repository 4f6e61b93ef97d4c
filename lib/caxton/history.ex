defmodule Caxton.History do
  @moduledoc """
  Recent logs, conversations and failed turns, from a platform that has the option `history:`. They are kept in memory
  on the node where they happened, and these functions gather them from every node.

  Each takes the options `:platform`, and `:tenant` to see only that tenant's.
  """

  alias Caxton.{Codec, Native, Options}
  alias Caxton.Agent.Failure
  alias Caxton.Platform.{Config, Peers, Recorder}

  @options [
    platform: Config.option(),
    tenant: [type: {:custom, __MODULE__, :validate_tenant}, default: :host]
  ]

  @type line :: %{time: DateTime.t(), level: Logger.level(), text: String.t()}

  @typedoc "Without a `conversation_id`, a message and its replies make one, whose `id` is what they reply to."
  @type conversation :: %{
          id: String.t(),
          messages: pos_integer(),
          agents: [String.t()],
          time: DateTime.t()
        }

  @doc "What an agent logged and why its turns failed, the oldest first. `since:` leaves out all up to that `DateTime`."
  @spec logs(String.t(), keyword()) :: [line()]
  def logs(agent, opts \\ []) when is_binary(agent) do
    opts = Options.complete!(opts, [{:since, type: {:struct, DateTime}} | @options])
    since = if opts.since, do: DateTime.to_unix(opts.since, :microsecond), else: 0

    for {time, _agent, line} <- gather(opts, {:logs, agent}, :_),
        time > since,
        do: Map.put(line, :time, moment(time))
  end

  @doc "The latest first, and at most `limit:` (100)."
  @spec conversations(keyword()) :: [conversation()]
  def conversations(opts \\ []) do
    opts = Options.complete!(opts, [{:limit, type: :count, default: 100} | @options])

    opts
    |> gather(:messages, :_)
    |> Enum.group_by(&elem(&1, 1))
    |> Enum.sort_by(fn {_id, rows} -> -elem(List.last(rows), 0) end)
    |> Enum.take(opts.limit)
    |> Enum.map(fn {id, rows} ->
      agents =
        for message <- messages(Enum.take(rows, 50)),
            party <- [message["sender"], message["receiver"]],
            party,
            uniq: true,
            do: party

      %{id: id, messages: length(rows), agents: agents, time: moment(elem(List.last(rows), 0))}
    end)
  end

  @doc """
  A conversation's messages in order, as JSON data with a guest's fields. One that was not delivered has its reason as
  `"undelivered"`, and one of over 4 KiB has `"truncated"` in place of its content.
  """
  @spec conversation(String.t(), keyword()) :: [map()]
  def conversation(id, opts \\ []) when is_binary(id),
    do: opts |> Options.complete!(@options) |> gather(:messages, id) |> messages()

  @doc """
  An agent's failed turns, the latest first, as JSON data for `Caxton.Testing.replay/2`. Each has the `"error"`, the
  `"message"` or `"event"`, the `"state"`, `"seed"` and `"clock"`, and the `"results"` of its tools, asks and store calls.

  Secrets from tools are masked. A turn with over 256 KiB of input or of results is not kept, nor one on kept globals.
  """
  @spec failures(String.t(), keyword()) :: [map()]
  def failures(agent, opts \\ []) when is_binary(agent) do
    opts
    |> Options.complete!(@options)
    |> gather(:failures, agent)
    |> Enum.reverse()
    |> Enum.map(&Failure.export(elem(&1, 2)))
  end

  @doc false
  @spec validate_tenant(term()) :: {:ok, String.t() | :host | nil} | {:error, String.t()}
  def validate_tenant(tenant),
    do: if(tenant in [nil, :host], do: {:ok, tenant}, else: Options.cast(:label, tenant))

  defp gather(opts, ring, subject) do
    platform = Config.running!(opts.platform)

    if platform.history == nil,
      do: raise(ArgumentError, "the platform keeps no history; give it the option history: true")

    platform
    |> Peers.everywhere(Recorder, :read, [platform.name, ring, subject, opts.tenant])
    |> Enum.concat()
    |> List.keysort(0)
  end

  defp messages(rows) do
    for {_time, _id, row} <- rows, {:ok, fields} = Codec.from_json(Native.to_json(row.wire)) do
      marks = %{"undelivered" => row.error && "#{row.error}", "truncated" => row.truncated}
      Map.merge(fields, Map.filter(marks, &elem(&1, 1)))
    end
    |> Enum.sort_by(& &1["timestamp"])
  end

  defp moment(microseconds), do: DateTime.from_unix!(microseconds, :microsecond)
end
