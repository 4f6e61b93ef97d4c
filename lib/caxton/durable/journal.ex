defmodule Caxton.Durable.Journal do
  @moduledoc false
  # A durable agent's journal.
  #
  # One conditional write stores a whole turn: what it commits, the messages that it sends, and the
  # fact that its own message has been read. So a turn happens once, and only for the agent's owner.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, RuntimeError, Store, StoreError}
  alias Caxton.Agent.{Committed, Spec}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Inbox, Lease, Outbox, Owner, Records}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Envelope, Outgoing, Router}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Store.{Binaries, Opened}

  defmodule Change do
    @moduledoc false
    # What one turn stores.

    defstruct [:committed, :module, :read, :check, sends: []]

    @typedoc """
    `module` is the code that the turn leaves the agent with, and `read` is the message that it
    handled. `check` is called once its receivers have been found, and can refuse the commit.
    """
    @type t :: %__MODULE__{
            committed: Committed.t(),
            module: Caxton.Module.t(),
            read: Envelope.t() | nil,
            sends: [Outgoing.t()],
            check: (() -> :ok | {:error, StoreError.t()}) | nil
          }
  end

  defstruct [:platform, :entry, :epoch, :version, :outbox, :declared, :code, :offered] ++
              [read: "", marks: %{}, spent: [], dirty?: false]

  @typedoc """
    * `declared` is the id of the code that it was last started with, and `code` of what it runs.
    * `offered` is its option `:capabilities`.
    * `read` is the sequence key of the last message that it has read.
    * `marks` has the stream and number of the last message from each durable sender.
    * `spent` has the sequence keys of read mail that is still in the store.
    * `dirty?` says that the stored journal is behind this one.
  """
  @type t :: %__MODULE__{
          platform: atom(),
          entry: Entry.t(),
          epoch: pos_integer(),
          version: Store.version() | nil,
          outbox: Outbox.t(),
          declared: String.t(),
          code: String.t(),
          offered: list(),
          read: String.t(),
          marks: %{String.t() => list()},
          spent: [String.t()],
          dirty?: boolean()
        }

  @type stored :: %{committed: Committed.t(), module: Caxton.Module.t(), mail: [Envelope.t()]}

  @delete_batch 64
  @group_kinds %{
    "topic" => :topic,
    "watch" => :watch,
    "capability" => :capability,
    "clone" => :clone
  }

  @doc """
  Takes the agent over from any other owner, and returns what was stored for it.

  `expected` says whether a journal must be there already, must not be, or may be.
  """
  @spec open(Spec.t(), Caxton.Module.t(), :existing | :absent | :any) ::
          {:ok, t(), stored() | :new} | {:error, StoreError.t()}
  def open(
        %Spec{platform: store, entry: entry(name: name, tenant: tenant)} = spec,
        module,
        expected
      ) do
    # The journal is read first, so that a damaged agent is left just as it was found.
    with :ok <- check_store(store),
         :ok <- check_presence(store, name, expected),
         :ok <- Lease.hold(store),
         {:ok, epoch} <- Owner.claim(store, name, tenant),
         {:ok, journal, record} <- fence(new(spec, module, epoch)),
         {:ok, mail, spent} <- Inbox.load(store, name, journal.read),
         {:ok, module} <- load_code(journal, module) do
      Inbox.open(entry(spec.entry, :inbox), epoch)
      {:ok, %{journal | spent: spent}, stored(record, spec, module, mail)}
    end
  end

  @doc "Returns the id that tells this journal from any other that has had its name."
  @spec stream(t()) :: String.t()
  def stream(journal), do: journal.outbox.stream

  @spec stored_stream(Store.name(), String.t()) :: Store.result(String.t() | nil)
  def stored_stream(store, name) do
    case Records.read(store, Records.key(name, "journal")) do
      {:ok, {record, _version}} -> {:ok, record["outbox"]["stream"]}
      absent_or_error -> absent_or_error
    end
  end

  @doc "Whether a message from an outbox has been handled before."
  @spec repeat?(t(), Envelope.t()) :: boolean()
  def repeat?(journal, %Envelope{origin: {sender, stream, number}}) do
    match?(%{^sender => [^stream, latest]} when number <= latest, journal.marks)
  end

  def repeat?(_journal, %Envelope{origin: nil}), do: false

  @doc "Marks a message as read without a turn. The next write stores that."
  @spec skip(t(), Envelope.t()) :: t()
  def skip(journal, %Envelope{sequence_key: key}) do
    %{journal | read: key, spent: [key | journal.spent], dirty?: true}
  end

  @doc """
  Stores a turn. The caller must then pass the returned deliveries to `deliver/2`.

  A `Caxton.RuntimeError` says that the outbox has no room for the turn's mail.
  """
  @spec commit(t(), Spec.t(), Change.t()) ::
          {:ok, t(), [Outbox.delivery()]} | {:error, StoreError.t() | RuntimeError.t()}
  def commit(journal, spec, %Change{} = change) do
    with {:ok, outbox, deliveries} <- Outbox.add(journal.outbox, spec, change.sends),
         :ok <- if(change.check, do: change.check.(), else: :ok),
         :ok <- store_code(journal, change.module),
         next = %{mark_read(journal, change.read) | outbox: outbox, code: id(change.module)},
         {:ok, next} <- write(next, change.committed) do
      if next.code != journal.code, do: Binaries.delete(journal.platform, [code_key(journal)])

      {:ok, if(length(next.spent) >= @delete_batch, do: delete_spent(next), else: next),
       deliveries}
    end
  end

  @doc "Sends what has been committed: the outbox, and the deliveries that bypass it."
  @spec deliver(t(), [Outbox.delivery()]) :: t()
  def deliver(journal, deliveries) do
    platform = Config.get(journal.platform)
    outbox = Outbox.deliver(journal.outbox, platform, journal.entry)

    for {target, message, role} <- deliveries do
      Router.deliver_or_report(platform, journal.entry, [target], message, role)
    end

    %{journal | outbox: outbox, dirty?: journal.dirty? or outbox.items != journal.outbox.items}
  end

  @spec unsent(t()) :: non_neg_integer()
  def unsent(journal), do: length(journal.outbox.items)

  @spec needs_compaction?(t()) :: boolean()
  def needs_compaction?(journal) do
    journal.dirty? or journal.spent != [] or journal.outbox.items != []
  end

  @doc "Tries the outbox again, and clears the store of what is done with. It is best effort."
  @spec compact(t(), Committed.t()) :: {:ok, t()} | :fenced
  def compact(journal, committed) do
    journal = deliver(journal, [])

    case if(journal.dirty?, do: write(journal, committed), else: {:ok, journal}) do
      {:ok, journal} -> {:ok, delete_spent(journal)}
      {:error, %StoreError{reason: :fenced}} -> :fenced
      {:error, _try_later} -> {:ok, journal}
    end
  end

  @doc """
  Notes the code that the agent was started with, and says whether that is other code than last time.

  If it is, the next commit takes that code as the agent's own.
  """
  @spec declare(t(), Caxton.Module.t()) :: {:changed | :same, t()}
  def declare(journal, module) do
    cond do
      moved?(journal) and journal.code != journal.declared -> {:same, journal}
      id(module) in [journal.declared, journal.code] -> {:same, %{journal | declared: id(module)}}
      true -> {:changed, %{journal | declared: id(module)}}
    end
  end

  @doc "Notes that a moved agent runs the very code that this node declares, if it does."
  @spec confirm_declaration(t(), Spec.t()) :: t()
  def confirm_declaration(journal, %Spec{owner: {:declared, %{module_id: module_id}}}) do
    if :binary.encode_hex(module_id) == journal.code and journal.declared != journal.code do
      %{journal | declared: journal.code, dirty?: true}
    else
      journal
    end
  end

  def confirm_declaration(journal, _spec), do: journal

  @doc "Notes that the agent is stopped. Its next start runs the code that it gives."
  @spec retire(t()) :: t()
  def retire(%__MODULE__{declared: code, code: code} = journal), do: journal
  def retire(journal), do: %{journal | declared: "", dirty?: true}

  @doc "Has the platform bring the agent back with these options."
  @spec enlist(Store.name(), String.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def enlist(store, name, opts) do
    Binaries.put(store, [{Records.started_key(name), Records.pack_term(opts)}])
  end

  @spec delist(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def delist(store, name), do: Binaries.delete(store, [Records.started_key(name)])

  @spec erase(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def erase(store, name) do
    journal_key = Records.key(name, "journal")

    # The journal goes last, because without it the mail that it has read would be read again.
    with :ok <- delist(store, name),
         {:ok, keys} <- Binaries.list_all(store, Records.key(name, "")),
         :ok <- Binaries.delete(store, keys -- [journal_key]) do
      Binaries.delete(store, [journal_key])
    end
  end

  defp new(spec, module, epoch) do
    %__MODULE__{
      platform: spec.platform,
      entry: spec.entry,
      epoch: epoch,
      declared: id(module),
      code: id(module),
      offered: spec.capabilities,
      outbox: %Outbox{stream: Native.uuid()}
    }
  end

  defp check_store(store) do
    case Opened.get(store) do
      nil ->
        {:error,
         %StoreError{reason: :backend, detail: "the store #{inspect(store)} is not running"}}

      %{adapter: adapter, handle: handle} ->
        if adapter.durable?(handle) do
          :ok
        else
          advice = "give the platform a store such as Caxton.Stores.SQLite"
          Owner.unsuitable("#{inspect(adapter)} is not durable; #{advice}")
        end
    end
  end

  defp check_presence(store, name, expected) do
    key = Records.key(name, "journal")

    case {Records.read(store, key), expected} do
      {{:ok, nil}, :existing} ->
        Records.damaged(key, "is missing")

      {{:ok, {_record, _version}}, :absent} ->
        {:error,
         %StoreError{reason: :invalid, detail: "a durable agent is stored under that name"}}

      {{:ok, _found}, _expected} ->
        :ok

      {{:error, error}, _expected} ->
        {:error, error}
    end
  end

  # Writing the journal anew is what makes the old owner's next commit fail.
  defp fence(%__MODULE__{platform: store, epoch: epoch} = journal) do
    with {:ok, {%{"epoch" => last} = record, version}} when last < epoch <-
           Records.read(store, key(journal)),
         fenced = Records.pack(%{record | "epoch" => epoch}),
         {:ok, version} <- Binaries.put_if(store, key(journal), fenced, version) do
      {:ok, load(%{journal | version: version}, record), record}
    else
      {:ok, nil} -> {:ok, journal, nil}
      {:ok, _newer_owner} -> {:error, %StoreError{reason: :fenced}}
      {:error, %StoreError{reason: :conflict}} -> fence(journal)
      {:error, error} -> {:error, error}
    end
  end

  defp load(journal, record) do
    %{
      journal
      | declared: record["declared"],
        code: record["code"],
        read: record["read"],
        marks: record["seen"],
        outbox: Outbox.load(record["outbox"])
    }
  end

  defp stored(nil, _spec, _module, _mail), do: :new

  defp stored(
         %{"state" => state, "timers" => timers, "groups" => groups} = record,
         spec,
         module,
         mail
       ) do
    committed = %Committed{
      state: state.data,
      timers: Map.new(timers, fn {name, [due, every]} -> {name, {due, every}} end),
      groups: Map.new(groups, fn [kind, id, data] -> {{@group_kinds[kind], id || :all}, data} end)
    }

    offered = record["offered"] || spec.capabilities
    committed = Committed.replace_offered(committed, offered, spec.capabilities)
    %{committed: committed, module: module, mail: mail}
  end

  # An agent that is started as it was last time goes on with the code that it was reloaded with.
  defp load_code(journal, module) do
    started_as_before? = journal.declared == id(module) or moved?(journal)

    if started_as_before? and journal.code not in [journal.declared, id(module)] do
      Records.read_term(journal.platform, code_key(journal))
    else
      {:ok, module}
    end
  end

  # A moved agent restarts from the code that it came with, which nobody declared.
  defp moved?(journal), do: entry(journal.entry, :moves) > 0

  defp store_code(journal, module) do
    if id(module) in [journal.code, journal.declared] do
      :ok
    else
      key = code_key(%{journal | code: id(module)})
      Binaries.put(journal.platform, [{key, Records.pack_term(module)}])
    end
  end

  defp mark_read(journal, nil), do: journal
  defp mark_read(journal, %Envelope{origin: nil} = envelope), do: skip(journal, envelope)

  defp mark_read(journal, %Envelope{origin: {sender, stream, number}} = envelope) do
    skip(%{journal | marks: Map.put(journal.marks, sender, [stream, number])}, envelope)
  end

  defp write(journal, committed) do
    record = Records.pack(to_record(journal, committed))

    case Binaries.put_if(journal.platform, key(journal), record, journal.version) do
      {:ok, version} -> {:ok, %{journal | version: version, dirty?: false}}
      {:error, %StoreError{reason: :conflict}} -> resolve_conflict(journal, committed)
      {:error, error} -> {:error, error}
    end
  end

  # Either there is a new owner, or a write of ours that seemed to fail did not. Nothing of that
  # write's turn has left the agent, so it can be overwritten.
  defp resolve_conflict(%__MODULE__{epoch: epoch} = journal, committed) do
    case Records.read(journal.platform, key(journal)) do
      {:ok, {%{"epoch" => ^epoch}, version}} when version != journal.version ->
        write(%{journal | version: version}, committed)

      {:ok, _another_owners} ->
        {:error, %StoreError{reason: :fenced}}

      {:error, error} ->
        {:error, error}
    end
  end

  defp to_record(journal, committed) do
    %{
      epoch: journal.epoch,
      declared: journal.declared,
      code: journal.code,
      offered: journal.offered,
      read: journal.read,
      seen: journal.marks,
      outbox: Outbox.dump(journal.outbox),
      state: %Bytes{data: committed.state},
      timers: Map.new(committed.timers, fn {name, {due, every}} -> {name, [due, every]} end),
      groups:
        for({{kind, id}, data} <- committed.groups, do: [kind, if(id != :all, do: id), data])
    }
  end

  defp delete_spent(%__MODULE__{spent: []} = journal), do: journal

  defp delete_spent(journal) do
    Inbox.delete(entry(journal.entry, :inbox), journal.spent)
    %{journal | spent: []}
  end

  defp key(%__MODULE__{entry: entry(name: name)}), do: Records.key(name, "journal")

  defp code_key(%__MODULE__{entry: entry(name: name), code: code}),
    do: Records.key(name, "code/" <> code)

  defp id(module), do: :binary.encode_hex(module.id)
end
