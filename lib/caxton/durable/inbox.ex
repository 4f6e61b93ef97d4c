defmodule Caxton.Durable.Inbox do
  @moduledoc false
  # Stores a durable agent's mail, and only then hands it to the agent.
  #
  # It is a process of its own, so that senders wait for the store alone and never for a turn.

  use GenServer

  alias Caxton.{Processes, Store, StoreError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Keys, Owner, Records}
  alias Caxton.Platform.Delivery.{Envelope, Mailbox}
  alias Caxton.Store.Binaries

  @max_batch 200
  @large_record 256 * 1024

  defstruct [:store, :name, :agent, :mailbox, status: :opening, count: 0, waiting: []]

  @typep t :: %__MODULE__{
           store: Store.name(),
           name: String.t(),
           agent: pid(),
           mailbox: Mailbox.t(),
           status: :opening | {:open, epoch :: pos_integer()} | {:refusing, Exception.t()},
           count: non_neg_integer(),
           waiting: [{GenServer.from(), Envelope.t()}]
         }

  @doc """
  Starts the inbox of the calling agent. Senders wait until `open/2` or `refuse/2`.

  A sender calls it with `{:accept, envelope}`, and gets `:ok`, `{:refused, error}` if the message is
  not stored, or `{:unknown, error}` if it may be.
  """
  @spec start_link(Store.name(), String.t(), String.t() | nil, Mailbox.t()) ::
          GenServer.on_start()
  def start_link(store, name, tenant, mailbox) do
    inbox = %__MODULE__{store: store, name: name, agent: self(), mailbox: mailbox}
    opts = [hibernate_after: 1_000, spawn_opt: [min_heap_size: 1_500]]
    GenServer.start_link(__MODULE__, {inbox, tenant, Processes.callers()}, opts)
  end

  @spec open(pid(), pos_integer()) :: :ok
  def open(inbox, epoch), do: GenServer.cast(inbox, {:status, {:open, epoch}})

  @doc "Gives senders this error until `open/2`, because the journal cannot be opened."
  @spec refuse(pid(), Exception.t()) :: :ok
  def refuse(inbox, error), do: GenServer.cast(inbox, {:status, {:refusing, error}})

  @doc "Deletes keys that the agent is done with, so that the agent need not wait for that."
  @spec delete(pid(), [Store.key()]) :: :ok
  def delete(inbox, keys), do: GenServer.cast(inbox, {:delete, keys})

  @doc "Stops the inbox once it has done what it was given, or kills it if the store is too slow."
  @spec stop(pid()) :: :ok
  def stop(inbox) do
    GenServer.stop(inbox, :normal, 500)
  catch
    :exit, _stuck_or_gone ->
      Process.exit(inbox, :kill)
      :ok
  end

  @doc "Returns the stored mail after the sequence key `read`, and the keys of the mail up to it."
  @spec load(Store.name(), String.t(), String.t()) ::
          {:ok, [Envelope.t()], [Store.key()]} | {:error, StoreError.t()}
  def load(store, name, read) do
    prefix = Keys.inbox(name, "")

    with {:ok, keys} <- Binaries.list_all(store, prefix),
         {spent, unread} = Enum.split_with(keys, &(&1 <= prefix <> read)),
         {:ok, records} <- Records.read_all(store, unread) do
      mail =
        for {key, %{value: data}} <- Enum.zip(unread, records) do
          from_data(data, String.replace_prefix(key, prefix, ""))
        end

      {:ok, mail, spent}
    end
  end

  @spec to_data(Envelope.t()) :: list()
  def to_data(%Envelope{asked?: asked?, origin: origin, once: once} = envelope) do
    [
      %Bytes{data: Envelope.bytes(envelope)},
      asked?,
      origin && Tuple.to_list(origin),
      once && Tuple.to_list(once)
    ]
  end

  @doc "Undoes `to_data/1`. Format 1 lacks the last element."
  @spec from_data(list(), String.t() | :held) :: Envelope.t()
  def from_data([wire, asked?, origin], key), do: from_data([wire, asked?, origin, nil], key)

  def from_data([%Bytes{data: wire}, asked?, origin, once], sequence_key) do
    %{
      Envelope.from_wire(wire, asked?)
      | origin: origin && List.to_tuple(origin),
        once: once && List.to_tuple(once),
        sequence_key: sequence_key
    }
  end

  @impl true
  def init({inbox, tenant, callers}) do
    Processes.label({:caxton_inbox, inbox.store, inbox.name})
    Processes.put_callers(callers)
    Binaries.work_for(tenant)
    {:ok, inbox}
  end

  # The write comes by a message, so that all the mail which has arrived by then shares it.
  @impl true
  def handle_call({:accept, envelope}, from, inbox) do
    if inbox.waiting == [], do: send(self(), :write)
    {:noreply, %{inbox | waiting: [{from, envelope} | inbox.waiting]}}
  end

  @impl true
  def handle_cast({:status, status}, inbox),
    do: {:noreply, write_waiting(%{inbox | status: status})}

  # What cannot be deleted now is found again at the agent's next start.
  def handle_cast({:delete, keys}, inbox) do
    Binaries.delete(inbox.store, keys)
    {:noreply, inbox}
  end

  @impl true
  def handle_info(:write, inbox), do: {:noreply, write_waiting(inbox)}
  def handle_info(:collect, inbox), do: {:noreply, inbox, :hibernate}

  @spec write_waiting(t()) :: t()
  defp write_waiting(%__MODULE__{status: :opening} = inbox), do: inbox

  defp write_waiting(%__MODULE__{status: {:refusing, error}} = inbox) do
    answer(inbox, inbox.waiting, {:refused, error})
    %{inbox | waiting: []}
  end

  defp write_waiting(inbox) do
    inbox.waiting
    |> Enum.reverse()
    |> Enum.chunk_every(@max_batch)
    |> Enum.reduce(%{inbox | waiting: []}, &write_batch/2)
  end

  defp write_batch(batch, %__MODULE__{status: {:open, epoch}} = inbox) do
    batch =
      for {{from, envelope}, count} <- Enum.with_index(batch, inbox.count) do
        {from, %{envelope | sequence_key: :binary.encode_hex(<<epoch::32, count::48>>)}}
      end

    items =
      for {_from, envelope} <- batch do
        {Keys.inbox(inbox.name, envelope.sequence_key), Records.pack(to_data(envelope))}
      end

    answer(inbox, batch, store(inbox, items, epoch))
    # These copies count against no bound, so thousands of inboxes must not keep them for long.
    if Enum.any?(items, fn {_key, record} -> byte_size(record) > @large_record end),
      do: send(self(), :collect)

    %{inbox | count: inbox.count + length(batch)}
  end

  # The owner is checked after the write. A new owner takes its epoch before it lists the inbox, so it
  # sees whatever passes here.
  defp store(inbox, items, epoch) do
    with :ok <- Binaries.put(inbox.store, items),
         :ok <- Owner.check(inbox.store, inbox.name, epoch) do
      :ok
    else
      {:error, error} -> take_back(inbox, Enum.map(items, fn {key, _record} -> key end), error)
    end
  end

  # A write that failed may yet have happened, and a new owner may have read it already.
  defp take_back(inbox, keys, error) do
    if error.reason == :fenced, do: send(inbox.agent, :fenced)
    deleted? = Binaries.delete(inbox.store, keys) == :ok
    if deleted? and error.reason != :fenced, do: {:refused, error}, else: {:unknown, error}
  end

  # The inbox frees a refused message's room, because its sender may have stopped waiting.
  defp answer(inbox, batch, result) do
    for {from, envelope} <- batch do
      if result == :ok do
        send(inbox.agent, {:caxton_mail, envelope})
      else
        Mailbox.take(inbox.mailbox, Envelope.size(envelope))
        Mailbox.free(inbox.mailbox, envelope)
      end

      GenServer.reply(from, result)
    end
  end
end
