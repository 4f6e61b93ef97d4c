defmodule Caxton.Durable.Journal do
  @moduledoc false
  # An open durable agent's journal, and the writes to it. It lives in the agent's process.
  #
  # One conditional write of the head stores a whole turn: what it commits, the messages that it
  # sends, and the fact that its own message has been read. So a turn happens once, and only for the
  # agent's owner. The modules beside this one change a journal in memory, and `write/2` commits that.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Store, StoreError, Telemetry, UntilError}
  alias Caxton.Durable.{Deferred, Head, Inbox, Keys, Outbox, Owner, Parts, Programs, Records}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Entry, Subscribers}
  alias Caxton.Store.Binaries

  # Deferred writes are carried along from head to head until they are this large.
  @max_carried 4 * 1024
  @delete_batch 64

  defstruct store: nil,
            entry: nil,
            head: nil,
            written: nil,
            version: nil,
            outbox: %Outbox{},
            dead_letter_limits: nil,
            values: %{},
            writes: 0,
            copied_through: 0,
            outbox_bytes_counted: 0,
            marks: %{},
            tasks: %{},
            dead_letters: [],
            trash: [],
            events: [],
            dirty?: false,
            active?: false

  @typedoc """
    * `head` is the head as it is to be, and `written` as it was last stored, under `version`.
    * `values` are those of the parts, and `writes` counts this owner's writes.
    * `copied_through` is the last number of the outbox that may have been copied to its own key.
    * `outbox_bytes_counted` is the outbox's size when `growth/2` was last counted.
    * `marks` caches some of the senders' marks, and `dead_letters` has the ids, the oldest first.
    * `tasks` are the tasks as they are stored, or as they are to be once the head is.
    * `trash` has the keys to delete, and `events` those to emit, once the head is stored.
    * `dirty?` says that the stored head is behind. `active?` says that a turn has committed since the
      last compaction.
  """
  @type t :: %__MODULE__{
          store: Store.name(),
          entry: Entry.t(),
          head: Head.t(),
          written: Head.t(),
          version: Store.version() | nil,
          outbox: Outbox.t(),
          dead_letter_limits: %{max: pos_integer(), max_age: pos_integer()},
          values: Parts.values(),
          writes: non_neg_integer(),
          copied_through: non_neg_integer(),
          outbox_bytes_counted: non_neg_integer(),
          marks: %{String.t() => list() | nil},
          tasks: Caxton.Agent.TaskLog.all(),
          dead_letters: [String.t()],
          trash: [Store.key()],
          events: [{:kept | :dropped, map()}],
          dirty?: boolean(),
          active?: boolean()
        }

  @spec name(t()) :: String.t()
  def name(%__MODULE__{entry: entry(name: name)}), do: name

  @spec update_head(t(), keyword()) :: t()
  def update_head(journal, fields),
    do: %{journal | head: Map.merge(journal.head, Map.new(fields)), dirty?: true}

  @doc "Sets another key when the head is next written."
  @spec put(t(), Store.key(), term(), pos_integer() | nil) :: t()
  def put(journal, key, value, ttl \\ nil) do
    update_head(journal, deferred: Deferred.put(journal.head.deferred, key, value, ttl))
  end

  @doc "Deletes another key when the head is next written."
  @spec delete(t(), Store.key()) :: t()
  def delete(journal, key),
    do: update_head(journal, deferred: Deferred.delete(journal.head.deferred, key))

  @doc "Takes back the put of a key that has never been carried out."
  @spec cancel(t(), Store.key()) :: t()
  def cancel(journal, key),
    do: update_head(journal, deferred: Map.delete(journal.head.deferred, key))

  @doc "Returns the values of other keys, with this journal's writes taken into account."
  @spec read(t(), [Store.key()]) :: Store.result([term()])
  def read(journal, keys), do: Deferred.read(journal.head.deferred, journal.store, keys)

  @doc "Makes the agent a user of a stored program."
  @spec retain_program(t(), Caxton.Module.t()) :: Store.result(t())
  def retain_program(journal, module) do
    id = Programs.id(module)

    if id in journal.head.programs do
      {:ok, journal}
    else
      with :ok <- Programs.retain(journal.store, name(journal), module) do
        {:ok, update_head(journal, programs: [id | journal.head.programs])}
      end
    end
  end

  @doc "Carries out the deferred writes if they have grown too large to be written again."
  @spec lighten(t()) :: Store.result(t())
  def lighten(journal) do
    if Deferred.size(due(journal)) > @max_carried, do: flush(journal), else: {:ok, journal}
  end

  @doc "Carries out the deferred writes that are committed."
  @spec flush(t()) :: Store.result(t())
  def flush(journal) do
    with {:ok, %__MODULE__{written: written} = journal} <- carry_out(journal, due(journal)) do
      {:ok, %{journal | written: %{written | deferred: %{}}, copied_through: written.sent}}
    end
  end

  @doc "Commits the journal with these values for its parts. After an error, keep the old journal."
  @spec write(t(), Parts.values()) :: Store.result(t())
  def write(%__MODULE__{store: store, head: head} = journal, values) do
    tag = "#{head.epoch}-#{journal.writes}"

    with {:ok, journal} <- index_topics(journal, values),
         {:ok, parts} <- Parts.store(store, name(journal), head, journal.values, values, tag),
         head = %{journal.head | parts: parts},
         {:ok, version} <- put_head(journal, Head.pack(head), journal.version) do
      {:ok, written(journal, head, version, values)}
    end
  end

  @doc """
  Returns about how many bytes a turn's write with these values adds to the store.

  It counts the state, the outbox, dead letters and receipts. It does not know the size of those that
  have been deleted or have expired.
  """
  @spec growth(t(), Parts.values()) :: integer()
  def growth(%__MODULE__{head: head, written: written} = journal, values) do
    others = [Keys.outbox(name(journal)), Keys.marks(name(journal))]

    added =
      for {key, {:put, _record, _ttl} = write} <- head.deferred,
          not is_map_key(written.deferred, key) and not String.starts_with?(key, others),
          into: %{},
          do: {key, write}

    Deferred.size(added) + state_size(values) - state_size(journal.values) +
      journal.outbox.bytes - journal.outbox_bytes_counted
  end

  @doc "Writes the head if the stored one is behind."
  @spec sync(t()) :: Store.result(t())
  def sync(%__MODULE__{dirty?: false} = journal), do: {:ok, journal}
  def sync(journal), do: write(journal, journal.values)

  @doc "Has the inbox delete what is done with. The head must have been stored."
  @spec empty_trash(t()) :: t()
  def empty_trash(%__MODULE__{trash: []} = journal), do: journal

  def empty_trash(%__MODULE__{entry: entry(inbox: inbox)} = journal) do
    Inbox.delete(inbox, journal.trash)
    %{journal | trash: []}
  end

  @doc "Returns the ids of the stored programs that the agent no longer needs."
  @spec unused_programs(t()) :: [String.t()]
  def unused_programs(%__MODULE__{written: head, tasks: tasks}) do
    of_tasks = for {_id, task} <- tasks, do: task.program_id
    head.programs -- [head.listed, head.reloaded && head.code | of_tasks]
  end

  @spec release_programs(t()) :: Store.result(t())
  def release_programs(journal) do
    case unused_programs(journal) do
      [] ->
        {:ok, journal}

      unused ->
        # The head forgets them first, since a head that names a program vouches that it is stored.
        with {:ok, journal} <-
               sync(update_head(journal, programs: journal.head.programs -- unused)) do
          UntilError.each(unused, &Programs.release(journal.store, name(journal), &1))
          {:ok, journal}
        end
    end
  end

  @doc "Returns the topics that the store's index has for an agent with this head and these parts."
  @spec indexed_topics(Head.t(), Parts.values()) :: [String.t()]
  def indexed_topics(head, values),
    do: if(head.status == :running, do: Parts.topics(values), else: [])

  defp state_size(values), do: byte_size(Map.get(values, "state", ""))

  # These are the deferred writes that are committed, and that nothing has replaced since.
  defp due(%__MODULE__{head: head, written: written}) do
    Map.filter(written.deferred, fn {key, write} -> head.deferred[key] == write end)
  end

  defp carry_out(journal, due) when due == %{}, do: {:ok, journal}

  # An owner that has been replaced must not overwrite what its successor has written since.
  defp carry_out(%__MODULE__{head: head} = journal, due) do
    with :ok <- Owner.check(journal.store, name(journal), head.epoch),
         :ok <- Deferred.carry_out(due, journal.store) do
      {:ok, update_head(journal, deferred: Map.drop(head.deferred, Map.keys(due)))}
    end
  end

  defp topics_unchanged?(journal, values) do
    journal.head.status == journal.written.status and
      journal.values["groups"] === values["groups"]
  end

  # A new subscription is in the index before it commits, so the index never lacks one.
  defp index_topics(journal, values) do
    if topics_unchanged?(journal, values) do
      {:ok, journal}
    else
      old = indexed_topics(journal.written, journal.values)
      new = indexed_topics(journal.head, values)

      rows =
        for topic <- new -- old,
            do: {Keys.topic(topic, name(journal)), [topic, journal.head.tenant]}

      journal = Enum.reduce(old -- new, journal, &delete(&2, Keys.topic(&1, name(journal))))

      with :ok <- put_all(journal.store, rows) do
        {:ok, Enum.reduce(rows, journal, fn {key, row}, journal -> put(journal, key, row) end)}
      end
    end
  end

  defp put_all(_store, []), do: :ok

  defp put_all(store, rows),
    do: Binaries.put(store, for({key, row} <- rows, do: {key, Records.pack(row)}))

  defp put_head(journal, record, version) do
    case Binaries.put_if(journal.store, Keys.journal(name(journal)), record, version) do
      {:error, %StoreError{reason: :conflict}} -> resolve_conflict(journal, record, version)
      result -> result
    end
  end

  # Either there is a new owner, or a write of ours that seemed to fail did not. Nothing of that
  # write has left the agent, so it can be overwritten.
  defp resolve_conflict(journal, record, tried) do
    %Head{epoch: epoch, stream: stream} = journal.head

    case Records.read(journal.store, Keys.journal(name(journal))) do
      {:ok, %{value: %{"epoch" => ^epoch, "stream" => ^stream}, version: version}}
      when version != tried ->
        put_head(journal, record, version)

      {:ok, _another_owners} ->
        {:error, %StoreError{reason: :fenced}}

      {:error, error} ->
        {:error, error}
    end
  end

  defp written(journal, head, version, values) do
    if not topics_unchanged?(journal, values) do
      topics = indexed_topics(head, values)
      Subscribers.put(Config.get(journal.store), name(journal), head.tenant, topics)
    end

    for {event, metadata} <- Enum.reverse(journal.events) do
      Telemetry.kept_dead_letter(event, journal.store, Map.put(metadata, :agent, name(journal)))
    end

    replaced_parts = Parts.keys(journal.written) -- Parts.keys(head)

    journal = %{
      journal
      | head: head,
        written: head,
        version: version,
        values: values,
        writes: journal.writes + 1,
        trash: replaced_parts ++ journal.trash,
        events: [],
        dirty?: false
    }

    worth_a_delete? = replaced_parts != [] or length(journal.trash) >= @delete_batch
    if worth_a_delete?, do: empty_trash(journal), else: journal
  end
end
