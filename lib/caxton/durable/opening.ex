defmodule Caxton.Durable.Opening do
  @moduledoc false
  # Takes a durable agent over from any other owner, and reads what is stored for it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{StoreError, UntilError}
  alias Caxton.Agent.{Committed, Spec}

  alias Caxton.Durable.{
    Deferred,
    DropBox,
    Format1,
    Head,
    Inbox,
    Journal,
    Keys,
    Lease,
    Outbox,
    Owner,
    Parts,
    Programs,
    Records,
    Reminders,
    Roster,
    Tasks
  }

  alias Caxton.Platform.{Config, Flags}
  alias Caxton.Platform.Delivery.Envelope
  alias Caxton.Platform.Registry.Subscribers
  alias Caxton.Store.{Binaries, Opened}

  @typedoc """
    * `:start`: the agent may be new.
    * `:recover`: its journal must be there.
    * `:copy`: no agent may be stored under its name.
  """
  @type mode :: :start | :recover | :copy

  @type stored :: %{committed: Committed.t(), module: Caxton.Module.t(), mail: [Envelope.t()]}

  @doc "Opens the journal. If `init` has not committed, the result has `:new` with the mail."
  @spec open(Spec.t(), Caxton.Module.t(), mode()) ::
          {:ok, Journal.t(), stored() | {:new, [Envelope.t()]}} | {:error, StoreError.t()}
  def open(%Spec{platform: store, entry: entry(name: name)} = spec, module, mode) do
    # Nothing is written before the journal has been read, so a damaged agent is left as it was.
    with :ok <- check_store(store),
         {:ok, found} <- Records.read_all(store, [Keys.owner(name), Keys.journal(name)]),
         {:ok, journal, mail} <- take(spec, module, mode, found),
         {:ok, module} <- load_code(journal, module),
         :ok <- Roster.ensure_subscribers(Config.get(store)) do
      announce(Config.get(store), journal)
      {:ok, journal, stored(journal, spec, module, List.wrap(journal.values["held"]) ++ mail)}
    end
  end

  @doc """
  Notes the code that the agent was started with, and says whether that is other code than last time.

  If it is, the next commit takes that code as the agent's own.
  """
  @spec declare(Journal.t(), Caxton.Module.t()) :: {:changed | :same, Journal.t()}
  def declare(%Journal{head: head} = journal, module) do
    id = Programs.id(module)

    cond do
      id == head.declared or (moved?(journal) and head.code != head.declared) -> {:same, journal}
      id == head.code -> {:same, Journal.update_head(journal, declared: id, reloaded: nil)}
      true -> {:changed, Journal.update_head(journal, declared: id)}
    end
  end

  @doc "Whether the agent had stopped, or had begun to, when its last process ended."
  @spec stopped?(Journal.t()) :: boolean()
  def stopped?(journal), do: journal.head.status in [:ending, :ended, :stopped]

  @doc "Lets an agent that had stopped run again, from the next write of its head."
  @spec resume(Journal.t()) :: Journal.t()
  def resume(journal),
    do: if(stopped?(journal), do: Journal.update_head(journal, status: :running), else: journal)

  @doc "Notes that a moved agent runs the very code that this node declares, if it does."
  @spec confirm_declaration(Journal.t(), Spec.t()) :: Journal.t()
  def confirm_declaration(%Journal{head: head} = journal, %Spec{owner: {:declared, declaration}}) do
    if :binary.encode_hex(declaration.module_id) == head.code and head.declared != head.code do
      Journal.update_head(journal, declared: head.code, reloaded: nil)
    else
      journal
    end
  end

  def confirm_declaration(journal, _spec), do: journal

  # Nobody has claimed this agent since it fell asleep. So its inbox is empty, and its last owner
  # writes no more and need not be fenced off.
  defp take(
         %Spec{owner: {:kind, _max_agents}, entry: entry(tenant: tenant)} = spec,
         module,
         :start,
         [
           %{value: %{"epoch" => epoch}} = owner,
           %{value: %{"slept" => epoch, "status" => "running", "tenant" => tenant}} = record
         ]
       ) do
    with {:ok, journal, _values} <- from_record(blank(spec, record), record),
         :ok <- Lease.hold(spec.platform),
         {:ok, epoch} <- claim_asleep(spec, owner),
         {:ok, journal} <- Journal.flush(put_in(journal.head.epoch, epoch)),
         {:ok, journal} <-
           if(no_work?(journal.head), do: {:ok, journal}, else: load_work(journal)) do
      {:ok, journal, []}
    else
      {:error, %StoreError{reason: :conflict}} -> take(spec, module, :start, :unread)
      {:error, error} -> {:error, error}
    end
  end

  defp take(
         %Spec{platform: store, entry: entry(name: name, tenant: tenant)} = spec,
         module,
         mode,
         found
       ) do
    with {:ok, record} <- find_or_create(spec, module, mode, found),
         :ok <- Lease.hold(store),
         {:ok, epoch} <- Owner.claim(store, name, tenant, record.value["epoch"]),
         :ok <- index(spec, record, epoch),
         {:ok, journal} <- take_over(spec, module, epoch),
         {:ok, journal} <- Journal.flush(journal),
         {:ok, journal} <- load_work(journal),
         {:ok, mail, spent} <- Inbox.load(store, name, journal.head.read),
         :ok <- DropBox.check(Config.get(store), name) do
      old_key = if spec.idle != nil and epoch > 1, do: [Keys.awake(epoch - 1, name)], else: []
      {:ok, %{journal | trash: old_key ++ spent ++ journal.trash}, mail}
    end
  end

  # A sleeping agent's outbox is empty, and each task is a user of a program.
  defp no_work?(head), do: head.buried == 0 and head.programs == [] and Parts.keys(head) == []

  # The calls are made at once, so that the two writes can share a sync.
  defp claim_asleep(%Spec{platform: store, entry: entry(name: name)}, owner) do
    key = Keys.awake(owner.value["epoch"] + 1, name)
    marking = Task.async(fn -> Reminders.put(store, [key]) end)
    checking = Task.async(fn -> DropBox.check(Config.get(store), name) end)
    claimed = Owner.succeed(store, name, owner)
    Enum.find(Task.await_many([marking, checking], :infinity), claimed, &(&1 != :ok))
  end

  defp announce(platform, %Journal{head: head} = journal) do
    Flags.put(platform, :has_durable_agents?, true)
    topics = Journal.indexed_topics(head, journal.values)
    Subscribers.put(platform, Journal.name(journal), head.tenant, topics)
    Inbox.open(entry(journal.entry, :inbox), head.epoch)
  end

  defp check_store(store) do
    case Opened.get(store) do
      nil ->
        detail = "the store #{inspect(store)} is not running"
        {:error, %StoreError{reason: :backend, detail: detail}}

      %{adapter: adapter, handle: handle} ->
        if adapter.durable?(handle) do
          :ok
        else
          advice = "give the platform a store such as Caxton.Stores.SQLite"
          Owner.unsuitable("#{inspect(adapter)} is not durable; #{advice}")
        end
    end
  end

  defp find_or_create(spec, module, mode, :unread) do
    keys = [Keys.owner(Spec.name(spec)), Keys.journal(Spec.name(spec))]

    with {:ok, found} <- Records.read_all(spec.platform, keys),
         do: find_or_create(spec, module, mode, found)
  end

  defp find_or_create(%Spec{platform: store} = spec, module, mode, found) do
    entry(name: name, tenant: tenant) = spec.entry

    case found do
      [_owner, %{value: %{"status" => "erased"}}] ->
        with :ok <- Roster.erase(store, name), do: find_or_create(spec, module, mode, :unread)

      [owner, nil] ->
        with :ok <- check_never_committed(store, name, owner, mode),
             :ok <- Owner.check_tenant(owner, tenant) do
          create(spec, module, mode)
        end

      # A record of format 1 has no status.
      [_owner, record] when mode == :copy ->
        if record.value["status"] == "new", do: check_tenant(record, tenant), else: name_in_use()

      [_owner, record] ->
        check_tenant(record, tenant)
    end
  end

  defp check_tenant(record, tenant) do
    with :ok <- Owner.check_tenant(record, tenant), do: {:ok, record}
  end

  # An agent is in each index before it commits anything in this format, or accepts any mail.
  defp index(%Spec{entry: entry(name: name, tenant: tenant)} = spec, record, epoch) do
    unlisted? = tenant != nil and (record.format == 1 or record.value["status"] == "new")

    keys = [
      unlisted? && Keys.tenant_agent(tenant, name),
      spec.idle && Keys.awake(epoch, name),
      match?({:kind, _max_agents}, spec.owner) && Keys.kind_agent(name)
    ]

    Reminders.put(spec.platform, Enum.filter(keys, & &1))
  end

  defp name_in_use do
    {:error, %StoreError{reason: :invalid, detail: "a durable agent is stored under that name"}}
  end

  # Format 2 writes the journal before the owner, so an owner with no journal means a lost journal.
  # Format 1 also left that after a failed `init`, and then the agent has nothing else in the store.
  defp check_never_committed(_store, _name, nil, mode) when mode != :recover, do: :ok

  defp check_never_committed(store, name, %{format: 1}, mode) when mode != :recover do
    with {:ok, started} <- Records.read(store, Keys.started(name)),
         {:ok, code} <- Binaries.list_all(store, Keys.reloaded_code(name, "")) do
      if started == nil and code == [], do: :ok, else: journal_missing(name)
    end
  end

  defp check_never_committed(_store, name, _owner, _mode), do: journal_missing(name)

  defp journal_missing(name) do
    advice = "restore it, or stop the agent with erase: true"
    Records.damaged(Keys.journal(name), "is missing; #{advice}")
  end

  defp create(%Spec{platform: store} = spec, module, mode) do
    entry(name: name, tenant: tenant) = spec.entry
    record = Head.pack(Head.new(tenant, Programs.id(module)))

    case Binaries.put_if(store, Keys.journal(name), record, nil) do
      {:ok, version} -> Records.unpack(Keys.journal(name), record, version)
      {:error, %StoreError{reason: :conflict}} -> find_or_create(spec, module, mode, :unread)
      {:error, error} -> {:error, error}
    end
  end

  # Writing the head with the new epoch is what makes the old owner's next commit fail. If the old
  # owner commits first, this one starts over from what that has written.
  defp take_over(spec, module, epoch) do
    with {:ok, record} <- read_older_than(spec, epoch) do
      result =
        with {:ok, journal, values} <- from_record(blank(spec, record), record),
             {:ok, journal} <- retain_listed(journal, spec, module) do
          Journal.write(Journal.update_head(journal, epoch: epoch), values)
        end

      if overtaken?(result, spec, record), do: take_over(spec, module, epoch), else: result
    end
  end

  defp read_older_than(%Spec{platform: store} = spec, epoch) do
    case Records.read(store, Keys.journal(Spec.name(spec))) do
      {:ok, %{value: %{"status" => "erased"}}} -> {:error, %StoreError{reason: :fenced}}
      {:ok, %{value: %{"epoch" => last}} = record} when last < epoch -> {:ok, record}
      {:ok, _erased_or_newer} -> {:error, %StoreError{reason: :fenced}}
      {:error, error} -> {:error, error}
    end
  end

  # A part seems to be missing if the old owner has just replaced it.
  defp overtaken?({:error, %StoreError{reason: reason}}, spec, record)
       when reason in [:fenced, :damaged] do
    case Records.read(spec.platform, Keys.journal(Spec.name(spec))) do
      {:ok, %{version: version}} -> version != record.version
      _absent_or_error -> false
    end
  end

  defp overtaken?(_result, _spec, _record), do: false

  defp blank(spec, record) do
    head = Head.new(entry(spec.entry, :tenant), "")

    %Journal{
      store: spec.platform,
      entry: spec.entry,
      head: head,
      written: head,
      version: record.version,
      dead_letter_limits: spec.dead_letters
    }
  end

  defp from_record(journal, %{format: 1, value: value}), do: Format1.upgrade(journal, value)

  defp from_record(journal, %{value: value}) do
    head = Head.from_data(value)

    with {:ok, values} <- Parts.load(journal.store, head) do
      {:ok, %{journal | head: head, written: head, values: values}, values}
    end
  end

  # The agent's stored start options name this program.
  defp retain_listed(journal, spec, module) do
    if Spec.listed?(spec) do
      with {:ok, journal} <- Journal.retain_program(journal, module) do
        {:ok, Journal.update_head(journal, listed: Programs.id(module))}
      end
    else
      {:ok, journal}
    end
  end

  defp load_work(%Journal{head: %Head{status: :new}} = journal), do: {:ok, journal}

  defp load_work(%Journal{store: store} = journal) do
    name = Journal.name(journal)

    with {:ok, keys} <- Deferred.list(journal.head.deferred, store, Keys.work(name)),
         {:ok, tasks} <- Tasks.load(store, name, journal.head, keys),
         batches = Enum.chunk_every(with_prefix(keys, Keys.outbox(name)), 50),
         {:ok, outbox} <- UntilError.reduce(batches, %Outbox{}, &load_items(journal, &1, &2)) do
      prefix = Keys.dead_letter(name, "")
      ids = Enum.map(with_prefix(keys, prefix), &String.replace_prefix(&1, prefix, ""))
      orphans = with_prefix(keys, Keys.part(name, "")) -- Parts.keys(journal.head)
      journal = %{journal | outbox: outbox, outbox_bytes_counted: outbox.bytes}
      {:ok, %{journal | dead_letters: ids, tasks: tasks, trash: orphans ++ journal.trash}}
    end
  end

  defp with_prefix(keys, prefix), do: Enum.filter(keys, &String.starts_with?(&1, prefix))

  defp load_items(journal, keys, outbox) do
    with {:ok, items} <- Journal.read(journal, keys) do
      items = for data <- items, data != nil, do: Outbox.item_from_data(data)
      {:ok, Enum.reduce(items, outbox, &Outbox.add(&2, &1))}
    end
  end

  # An agent that is started as it was last time goes on with the code that it was reloaded with.
  defp load_code(%Journal{head: head} = journal, module) do
    id = Programs.id(module)

    if head.reloaded != nil and head.code != id and (head.declared == id or moved?(journal)) do
      Programs.load(journal.store, Records.to_term(head.reloaded))
    else
      {:ok, module}
    end
  end

  # A moved agent restarts from the code that it came with, which nobody declared.
  defp moved?(journal), do: entry(journal.entry, :moves) > 0

  @spec stored(Journal.t(), Spec.t(), Caxton.Module.t(), [Envelope.t()]) ::
          stored() | {:new, [Envelope.t()]}
  defp stored(%Journal{head: %Head{status: :new}}, _spec, _module, mail), do: {:new, mail}

  defp stored(journal, spec, module, mail) do
    %{
      committed: %{Parts.to_committed(journal.values, spec.capabilities) | tasks: journal.tasks},
      module: module,
      mail: mail
    }
  end
end
