defmodule Caxton.Durable.Inbox do
  @moduledoc false
  # Stores a durable agent's mail, and only then hands it to the agent. It is a process apart so that senders wait for
  # the store alone, and never for a turn.

  use GenServer

  alias Caxton.Durable.Records
  alias Caxton.Message.Guest
  alias Caxton.Sandbox.Bytes
  alias Caxton.Store.Binaries

  @typedoc "By which a message that is sent twice is known: its sender, that sender's incarnation, and a rising number."
  @type origin :: [String.t() | pos_integer()] | nil
  @type mail ::
          {:stored, Caxton.Platform.Delivery.Router.envelope(), place :: String.t(), origin()}

  @max_batch 200

  @spec start_link(atom(), String.t()) :: GenServer.on_start()
  def start_link(store, name) do
    inbox = %{store: store, name: name, agent: self(), epoch: nil, count: 0, waiting: []}

    GenServer.start_link(__MODULE__, inbox,
      hibernate_after: 1_000,
      spawn_opt: [min_heap_size: 1_500]
    )
  end

  @doc "Until now, senders wait."
  @spec open(pid(), pos_integer()) :: :ok
  def open(inbox, epoch), do: GenServer.cast(inbox, {:open, epoch})

  @doc "Removes mail whose turn is stored."
  @spec discard(pid(), [String.t()]) :: :ok
  def discard(inbox, places), do: GenServer.cast(inbox, {:discard, places})

  @doc "The stored mail after `read`, and the places of the rest."
  @spec load(atom(), String.t(), String.t()) :: Caxton.Store.result({[mail()], [String.t()]})
  def load(store, name, read) do
    prefix = Records.key(name, "inbox/")

    with {:ok, keys} <- Binaries.list_all(store, prefix),
         {done, places} =
           keys
           |> Enum.map(&String.replace_prefix(&1, prefix, ""))
           |> Enum.split_with(&(&1 <= read)),
         {:ok, records} <- Records.read_all(store, Enum.map(places, &(prefix <> &1))) do
      mail =
        for {place, {[%Bytes{data: wire}, asked?, origin], _version}} <-
              Enum.zip(places, records),
            do: {:stored, {Guest.head(Guest.decode(wire)), wire, asked?}, place, origin}

      {:ok, {mail, done}}
    end
  end

  @impl true
  def init(inbox), do: {:ok, inbox}

  @impl true
  def handle_call({:accept, envelope, origin}, from, inbox) do
    if inbox.waiting == [], do: send(self(), :write)
    {:noreply, %{inbox | waiting: [{from, envelope, origin} | inbox.waiting]}}
  end

  @impl true
  def handle_cast({:open, epoch}, inbox), do: handle_info(:write, %{inbox | epoch: epoch})

  def handle_cast({:discard, places}, inbox) do
    Binaries.delete(inbox.store, Enum.map(places, &key(inbox, &1)))
    {:noreply, inbox}
  end

  @impl true
  def handle_info(:write, %{epoch: nil} = inbox), do: {:noreply, inbox}

  def handle_info(:write, inbox) do
    {:noreply,
     inbox.waiting
     |> Enum.reverse()
     |> Enum.chunk_every(@max_batch)
     |> Enum.reduce(%{inbox | waiting: []}, &write/2)}
  end

  defp write(batch, inbox) do
    batch =
      for {waiting, count} <- Enum.with_index(batch, inbox.count),
          do: {place(inbox.epoch, count), waiting}

    items =
      for {place, {_from, {_head, wire, asked?}, origin}} <- batch,
          do: {key(inbox, place), Records.pack([%Bytes{data: wire}, asked?, origin])}

    result = with :ok <- Binaries.put(inbox.store, items), do: still_owner(inbox)
    # A write that failed may yet have happened.
    if result != :ok, do: Binaries.delete(inbox.store, Enum.map(items, &elem(&1, 0)))

    for {place, {from, envelope, origin}} <- batch do
      if result == :ok, do: send(inbox.agent, {:stored, envelope, place, origin})
      GenServer.reply(from, result)
    end

    %{inbox | count: inbox.count + length(batch)}
  end

  # Checked after the write: a new owner takes the epoch before it lists the inbox, so it sees whatever passes here.
  defp still_owner(%{epoch: epoch} = inbox) do
    case Records.read(inbox.store, Records.key(inbox.name, "owner")) do
      {:ok, {%{"epoch" => ^epoch}, _version}} ->
        :ok

      {:ok, _another} ->
        send(inbox.agent, :fenced)
        {:error, %Caxton.StoreError{reason: :fenced}}

      error ->
        error
    end
  end

  defp place(epoch, count), do: :binary.encode_hex(<<epoch::32, count::48>>)
  defp key(inbox, place), do: Records.key(inbox.name, "inbox/" <> place)
end
