defmodule Caxton.Durable.Head do
  @moduledoc false
  # The record under an agent's key `journal`. One conditional write of it commits a turn.
  #
  # Its size does not depend on the agent's past. Whatever grows lies under keys of its own.

  alias Caxton.{Native, Store}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Deferred, Keys, Records}

  defstruct stream: nil,
            tenant: nil,
            epoch: 0,
            status: :new,
            read: "",
            sent: 0,
            buried: 0,
            declared: nil,
            code: nil,
            reloaded: nil,
            listed: nil,
            programs: [],
            retry: nil,
            format_1_until: nil,
            slept: nil,
            reminder: nil,
            parts: %{},
            deferred: %{}

  @typedoc """
    * `:new`: its `init` has not committed.
    * `:ending`: its guest has called `ctx.stop()`, and its `shutdown` has not run.
    * `:ended` and `:stopped`: it has stopped itself, or been stopped.
    * `:erased`: its other keys are being deleted.
  """
  @type status :: :new | :running | :ending | :ended | :stopped | :erased

  @typedoc "A part's encoded value, or the key that has it if it is large."
  @type part :: {:inline, binary()} | {:key, Store.key()}

  @typedoc "The job that has failed so many times, and the Unix milliseconds of its next attempt."
  @type retry :: %{job: list(), attempts: pos_integer(), at: integer()}

  @typedoc """
    * `stream` tells this agent from any other that has had its name.
    * `read` is the sequence key of the last message that it has read.
    * `sent` counts the items that its outbox has had, and `buried` its dead letters.
    * `declared` is the id of the code that it was last started with, and `code` of what it runs.
      If a reload has made them differ, `reloaded` is that module without its source.
    * `listed` is the id of the code in its stored start options.
    * `programs` are the ids of the stored programs that it is a user of.
    * `format_1_until` is when it was upgraded from format 1, if it was.
    * `slept` is the epoch in which it last fell asleep, and `reminder` the `due` key that it left.
  """
  @type t :: %__MODULE__{
          stream: String.t(),
          tenant: String.t() | nil,
          epoch: non_neg_integer(),
          status: status(),
          read: String.t(),
          sent: non_neg_integer(),
          buried: non_neg_integer(),
          declared: String.t(),
          code: String.t(),
          reloaded: Bytes.t() | nil,
          listed: String.t() | nil,
          programs: [String.t()],
          retry: retry() | nil,
          format_1_until: integer() | nil,
          slept: pos_integer() | nil,
          reminder: Store.key() | nil,
          parts: %{optional(String.t()) => part()},
          deferred: Deferred.t()
        }

  @plain_fields ~w(stream tenant epoch read sent buried declared code reloaded listed programs
                   format_1_until slept reminder)a
  @statuses Map.new(~w(new running ending ended stopped erased)a, &{Atom.to_string(&1), &1})

  @spec new(String.t() | nil, String.t()) :: t()
  def new(tenant, code),
    do: %__MODULE__{stream: Native.uuid(), tenant: tenant, declared: code, code: code}

  @doc "Whether the agent has been stopped or has stopped itself, and has finished doing so."
  @spec closed?(t()) :: boolean()
  def closed?(head), do: head.status in [:ended, :stopped]

  @doc "Returns the keys by which the agent may be woken, its `awake` key first."
  @spec reminders(t(), String.t()) :: [Store.key(), ...]
  def reminders(head, name), do: [Keys.awake(head.epoch, name) | List.wrap(head.reminder)]

  @spec pack(t()) :: binary()
  def pack(head) do
    head
    |> Map.take([:status, :retry | @plain_fields])
    |> Map.reject(fn {_field, value} -> value == nil end)
    |> Map.put(:tenant, head.tenant)
    |> Map.put(:parts, Map.new(head.parts, fn {name, part} -> {name, part_to_data(part)} end))
    |> Map.put(:deferred, Deferred.to_data(head.deferred))
    |> Records.pack()
  end

  @doc "Reads the value of a record of format 2."
  @spec from_data(map()) :: t()
  def from_data(data) do
    head =
      struct!(__MODULE__, for(field <- @plain_fields, do: {field, data[Atom.to_string(field)]}))

    %{
      head
      | status: Map.fetch!(@statuses, data["status"]),
        retry: retry_from_data(data["retry"]),
        parts: Map.new(data["parts"], fn {name, part} -> {name, part_from_data(part)} end),
        deferred: Deferred.from_data(data["deferred"])
    }
  end

  defp part_to_data({:inline, wire}), do: %Bytes{data: wire}
  defp part_to_data({:key, key}), do: key

  defp part_from_data(%Bytes{data: wire}), do: {:inline, wire}
  defp part_from_data(key), do: {:key, key}

  defp retry_from_data(nil), do: nil

  defp retry_from_data(%{"job" => job, "attempts" => attempts, "at" => at}),
    do: %{job: job, attempts: attempts, at: at}
end
