defmodule Caxton.Durable.Inbox do
  @moduledoc false
  # Stores a durable agent's mail, and only then hands it to the agent.
  #
  # It is a process of its own, so that senders wait for the store alone and never for a turn.

  use GenServer

  alias Caxton.{Processes, Store, StoreError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Owner, Records}
  alias Caxton.Platform.Delivery.Envelope
  alias Caxton.Store.Binaries

  @max_batch 200

  defstruct [:store, :name, :agent, status: :opening, count: 0, waiting: []]

  @typep t :: %__MODULE__{
           store: Store.name(),
           name: String.t(),
           agent: pid(),
           status: :opening | {:open, epoch :: pos_integer()} | {:refusing, Exception.t()},
           count: non_neg_integer(),
           waiting: [{GenServer.from(), Envelope.t()}]
         }

  @doc "Starts the inbox of the calling agent. Senders wait until `open/2` or `refuse/2`."
  @spec start_link(Store.name(), String.t()) :: GenServer.on_start()
  def start_link(store, name) do
    inbox = %__MODULE__{store: store, name: name, agent: self()}
    opts = [hibernate_after: 1_000, spawn_opt: [min_heap_size: 1_500]]
    GenServer.start_link(__MODULE__, {inbox, Processes.callers()}, opts)
  end

  @spec open(pid(), pos_integer()) :: :ok
  def open(inbox, epoch), do: GenServer.cast(inbox, {:status, {:open, epoch}})

  @doc "Gives senders this error until `open/2`, because the journal cannot be opened."
  @spec refuse(pid(), Exception.t()) :: :ok
  def refuse(inbox, error), do: GenServer.cast(inbox, {:status, {:refusing, error}})

  @doc "Deletes mail whose turns are stored."
  @spec delete(pid(), [String.t()]) :: :ok
  def delete(inbox, sequence_keys), do: GenServer.cast(inbox, {:delete, sequence_keys})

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
          {:ok, [Envelope.t()], [String.t()]} | {:error, StoreError.t()}
  def load(store, name, read) do
    prefix = Records.key(name, "inbox/")

    with {:ok, keys} <- Binaries.list_all(store, prefix),
         sequence_keys = Enum.map(keys, &String.replace_prefix(&1, prefix, "")),
         {spent, unread} = Enum.split_with(sequence_keys, &(&1 <= read)),
         {:ok, records} <- Records.read_all(store, Enum.map(unread, &(prefix <> &1))) do
      mail =
        for {key, {record, _version}} <- Enum.zip(unread, records), do: from_record(record, key)

      {:ok, mail, spent}
    end
  end

  @impl true
  def init({inbox, callers}) do
    Processes.label({:caxton_inbox, inbox.store, inbox.name})
    Processes.put_callers(callers)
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

  # Mail that cannot be deleted now is found again at the agent's next start.
  def handle_cast({:delete, sequence_keys}, inbox) do
    Binaries.delete(inbox.store, Enum.map(sequence_keys, &key(inbox, &1)))
    {:noreply, inbox}
  end

  @impl true
  def handle_info(:write, inbox), do: {:noreply, write_waiting(inbox)}

  @spec write_waiting(t()) :: t()
  defp write_waiting(%__MODULE__{status: :opening} = inbox), do: inbox

  defp write_waiting(%__MODULE__{status: {:refusing, error}} = inbox) do
    for {from, _envelope} <- inbox.waiting, do: GenServer.reply(from, {:error, error})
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
      for {_from, envelope} <- batch, do: {key(inbox, envelope.sequence_key), to_record(envelope)}

    result = with :ok <- Binaries.put(inbox.store, items), do: check_still_owner(inbox, epoch)
    # A write that failed may yet have happened.
    if result != :ok,
      do: Binaries.delete(inbox.store, Enum.map(items, fn {key, _record} -> key end))

    for {from, envelope} <- batch do
      if result == :ok, do: send(inbox.agent, {:caxton_mail, envelope})
      GenServer.reply(from, result)
    end

    %{inbox | count: inbox.count + length(batch)}
  end

  # This comes after the write. A new owner takes its epoch before it lists the inbox, so it sees
  # whatever passes here.
  defp check_still_owner(inbox, epoch) do
    case Owner.read(inbox.store, inbox.name) do
      {:ok, %{epoch: ^epoch}} ->
        :ok

      {:ok, _another} ->
        send(inbox.agent, :fenced)
        {:error, %StoreError{reason: :fenced}}

      {:error, error} ->
        {:error, error}
    end
  end

  defp to_record(%Envelope{wire: wire, asked?: asked?, origin: origin}) do
    Records.pack([%Bytes{data: wire}, asked?, origin && Tuple.to_list(origin)])
  end

  defp from_record([%Bytes{data: wire}, asked?, origin], sequence_key) do
    origin = origin && List.to_tuple(origin)
    %{Envelope.from_wire(wire, asked?) | origin: origin, sequence_key: sequence_key}
  end

  defp key(inbox, sequence_key), do: Records.key(inbox.name, "inbox/" <> sequence_key)
end
