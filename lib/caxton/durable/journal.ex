defmodule Caxton.Durable.Journal do
  @moduledoc false
  # A durable agent's journal. One conditional write stores a whole turn: the core, the letters that it sends, and the
  # fact that its message has been read. So a turn happens once, and only for the agent's one owner.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, StoreError}
  alias Caxton.Agent.{Committed, Spec, Turn}
  alias Caxton.Durable.{Inbox, Lease, Outbox, Records}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Sandbox.Bytes
  alias Caxton.Store.{Binaries, Opened}

  # `declared` is the id of the code that it was last started with, and `code` of the code that it runs. `offered` is
  # its option `:capabilities`. `spent` has the places of read mail that is still in the store. `stale?`
  # means that the stored journal is behind this one.
  defstruct [
    :platform,
    :entry,
    :epoch,
    :version,
    :outbox,
    :declared,
    :code,
    :offered,
    read: "",
    seen: %{},
    spent: [],
    stale?: false
  ]

  @type t :: %__MODULE__{}
  @type found :: {Committed.t(), Caxton.Module.t(), [Inbox.mail()]}

  @discard_at 64
  @kinds %{"topic" => :topic, "watch" => :watch, "capability" => :capability, "clone" => :clone}

  @doc "Takes the agent over from any other owner, and gives what was stored unless it is new."
  @spec open(Spec.t(), Caxton.Module.t()) :: Caxton.Store.result({t(), found() | nil})
  def open(%{platform: store, entry: entry(inbox: inbox) = entry} = spec, module) do
    journal = %__MODULE__{
      platform: store,
      entry: entry,
      declared: id(module),
      code: id(module),
      offered: spec.capabilities,
      outbox: %Outbox{stream: Native.uuid()}
    }

    with :ok <- suitable(store),
         # First, so that a damaged agent is left just as it was found.
         {:ok, found} <- read(journal, "journal"),
         :ok <-
           if(found == nil and spec.durable == :revived,
             do: Records.damaged(key(journal, "journal"), "is missing"),
             else: :ok
           ),
         :ok <- Lease.hold(store),
         {:ok, journal} <- claim(journal),
         {:ok, {journal, record}} <- fence(journal),
         {:ok, {mail, spent}} <- Inbox.load(store, name(journal), journal.read),
         {:ok, module} <- code(journal, module) do
      Inbox.open(inbox, journal.epoch)
      {:ok, {%{journal | spent: spent}, record && {core(record, journal.offered), module, mail}}}
    end
  end

  @doc "What tells the journal that is stored under this name from any other."
  @spec stream(atom(), String.t()) :: Caxton.Store.result(String.t() | nil)
  def stream(store, name) do
    with {:ok, {record, _version}} <- Records.read(store, Records.key(name, "journal")) do
      {:ok, record["outbox"]["stream"]}
    end
  end

  @doc "Marks mail as read, for the next commit, and says whether it is new."
  @spec take(t(), String.t(), Inbox.origin()) :: {boolean(), t()}
  def take(journal, place, origin) do
    journal = %{journal | read: place, spent: [place | journal.spent], stale?: true}

    case {origin, origin && journal.seen[hd(origin)]} do
      {nil, _seen} -> {true, journal}
      {[_sender, stream, number], [stream, latest]} when number <= latest -> {false, journal}
      {[sender | mark], _earlier} -> {true, put_in(journal.seen[sender], mark)}
    end
  end

  @doc """
  Stores a turn. `module` is the code that it leaves the agent with. `sound` is called once its receivers are found, and
  can refuse it. `release/2` must follow. A `Caxton.RuntimeError` says that the outbox cannot take its mail.
  """
  @spec commit(
          t(),
          Spec.t(),
          Committed.t(),
          Caxton.Module.t(),
          [Turn.send()],
          (() -> :ok | {:error, StoreError.t()})
        ) ::
          {:ok, {t(), [Outbox.direct()]}} | {:error, StoreError.t() | Caxton.RuntimeError.t()}
  def commit(journal, spec, core, module, sends, sound) do
    id = id(module)

    with {:ok, {outbox, direct}} <- Outbox.add(journal.outbox, spec, sends),
         :ok <- sound.(),
         :ok <-
           if(id in [journal.code, journal.declared], do: :ok, else: store_code(journal, module)),
         {:ok, stored} <- write(%{journal | outbox: outbox, code: id}, core) do
      if journal.code != stored.code,
        do: Binaries.delete(journal.platform, [key(journal, "code/" <> journal.code)])

      {:ok, {if(length(stored.spent) >= @discard_at, do: discard(stored), else: stored), direct}}
    end
  end

  @doc "Sends what has been committed."
  @spec release(t(), [Outbox.direct()]) :: t()
  def release(%{entry: from} = journal, direct) do
    platform = Config.get(journal.platform)
    outbox = Outbox.deliver(journal.outbox, platform, from)

    for {target, message, role} <- direct,
        do: Router.deliver_or_report(platform, from, [target], message, role)

    %{
      journal
      | outbox: outbox,
        stale?: journal.stale? or outbox.letters != journal.outbox.letters
    }
  end

  @spec untidy?(t()) :: boolean()
  def untidy?(journal), do: journal.stale? or journal.spent != [] or journal.outbox.letters != []

  @doc "Between turns: tries the waiting letters again, and clears the store of what is done with."
  @spec tidy(t(), Committed.t()) :: t()
  def tidy(journal, core) do
    journal = release(journal, [])

    case if(journal.stale?, do: write(journal, core), else: {:ok, journal}) do
      {:ok, journal} -> discard(journal)
      {:error, %{reason: :fenced}} -> tap(journal, fn _ -> send(self(), :fenced) end)
      {:error, _for_now} -> journal
    end
  end

  @doc "Has the platform bring the agent back with these options."
  @spec enlist(atom(), String.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def enlist(store, name, opts),
    do: Binaries.put(store, [{Records.started_key(name), Records.pack(Records.freeze(opts))}])

  @spec delist(atom(), String.t()) :: :ok | {:error, StoreError.t()}
  def delist(store, name), do: Binaries.delete(store, [Records.started_key(name)])

  @spec erase(atom(), String.t()) :: :ok | {:error, StoreError.t()}
  def erase(store, name) do
    # The journal goes last, since without it the mail that it has read would be read again.
    with :ok <- delist(store, name),
         {:ok, keys} <- Binaries.list_all(store, Records.key(name, "")),
         :ok <- Binaries.delete(store, keys -- [Records.key(name, "journal")]),
         do: Binaries.delete(store, [Records.key(name, "journal")])
  end

  defp suitable(store) do
    %{adapter: adapter, handle: handle} = Opened.get(store)

    if adapter.durable?(handle),
      do: :ok,
      else:
        unsuitable(
          "#{inspect(adapter)} is not durable; give the platform a store such as Caxton.Stores.SQLite"
        )
  end

  defp unsuitable(why),
    do: {:error, %StoreError{reason: :unsupported, detail: "durable: true is refused: #{why}"}}

  defp claim(%{platform: store, entry: entry(tenant: tenant)} = journal) do
    with {:ok, found} <- read(journal, "owner"),
         {%{"epoch" => epoch} = owner, version} =
           found || {%{"epoch" => 0, "tenant" => tenant}, nil},
         :ok <-
           if(owner["tenant"] == tenant,
             do: :ok,
             else:
               {:error,
                %StoreError{
                  reason: :invalid,
                  detail: "the stored agent of that name is another tenant's"
                }}
           ),
         claimed = Records.pack(Map.merge(owner, %{"epoch" => epoch + 1, "node" => "#{node()}"})),
         {:ok, _version} <- Binaries.put_if(store, key(journal, "owner"), claimed, version) do
      # The same write again, which only a store that ignores conditions lets through.
      case Binaries.put_if(store, key(journal, "owner"), claimed, version) do
        {:error, %{reason: :conflict}} -> {:ok, %{journal | epoch: epoch + 1}}
        {:ok, _version} -> unsuitable("the store ignores the condition of a conditional write")
        error -> error
      end
    else
      {:error, %{reason: :conflict}} -> claim(journal)
      error -> error
    end
  end

  # Writing the journal anew is what makes the old owner's next commit fail.
  defp fence(%{epoch: epoch} = journal) do
    with {:ok, {%{"epoch" => last} = record, version}} when last < epoch <-
           read(journal, "journal"),
         {:ok, version} <-
           Binaries.put_if(
             journal.platform,
             key(journal, "journal"),
             Records.pack(%{record | "epoch" => epoch}),
             version
           ) do
      %{"declared" => declared, "code" => code, "read" => read, "seen" => seen} = record

      {:ok,
       {%{
          journal
          | version: version,
            declared: declared,
            code: code,
            read: read,
            seen: seen,
            outbox: Outbox.load(record["outbox"])
        }, record}}
    else
      {:ok, nil} -> {:ok, {journal, nil}}
      {:ok, _newer} -> {:error, %StoreError{reason: :fenced}}
      {:error, %{reason: :conflict}} -> fence(journal)
      error -> error
    end
  end

  defp code(journal, module) do
    if (journal.declared == id(module) or moved?(journal)) and
         journal.code not in [journal.declared, id(module)],
       do: Records.thaw(journal.platform, key(journal, "code/" <> journal.code)),
       else: {:ok, module}
  end

  @doc "Whether the agent was started with other code than last time. Its next commit takes that code as its own."
  @spec redeclare(t(), Caxton.Module.t()) :: {boolean(), t()}
  def redeclare(journal, module) do
    if moved?(journal) and journal.code != journal.declared,
      do: {false, journal},
      else:
        {id(module) not in [journal.declared, journal.code], %{journal | declared: id(module)}}
  end

  @doc "The code that it runs is what its supervision tree now declares."
  @spec confirm(t()) :: t()
  def confirm(%{declared: code, code: code} = journal), do: journal
  def confirm(journal), do: %{journal | declared: journal.code, stale?: true}

  @doc "For one that is stopped: its next start runs the code that it gives, whatever was reloaded."
  @spec retire(t()) :: t()
  def retire(%{declared: code, code: code} = journal), do: journal
  def retire(journal), do: %{journal | declared: "", stale?: true}

  # It restarts from the code that it came with, which nobody declared.
  defp moved?(journal), do: entry(journal.entry, :moves) > 0

  defp store_code(journal, module),
    do:
      Binaries.put(journal.platform, [
        {key(journal, "code/" <> id(module)), Records.pack(Records.freeze(module))}
      ])

  defp write(%{epoch: epoch} = journal, core) do
    case Binaries.put_if(
           journal.platform,
           key(journal, "journal"),
           Records.pack(record(journal, core)),
           journal.version
         ) do
      {:ok, version} ->
        {:ok, %{journal | version: version, stale?: false}}

      # Either there is a new owner, or a write of ours that seemed to fail did not. Nothing left that turn.
      {:error, %{reason: :conflict}} ->
        case read(journal, "journal") do
          {:ok, {%{"epoch" => ^epoch}, version}} when version != journal.version ->
            write(%{journal | version: version}, core)

          {:ok, _another} ->
            {:error, %StoreError{reason: :fenced}}

          error ->
            error
        end

      error ->
        error
    end
  end

  defp record(journal, core) do
    journal
    |> Map.take([:epoch, :declared, :code, :offered, :read, :seen])
    |> Map.merge(%{
      outbox: Outbox.dump(journal.outbox),
      state: %Bytes{data: core.state},
      timers: Map.new(core.timers, fn {name, times} -> {name, Tuple.to_list(times)} end),
      groups: for({{kind, key}, data} <- core.groups, do: [kind, if(key != :all, do: key), data])
    })
  end

  defp core(%{"state" => state, "timers" => timers, "groups" => groups} = record, offered) do
    core = %Committed{
      state: state.data,
      timers: Map.new(timers, fn {name, times} -> {name, List.to_tuple(times)} end),
      groups: Map.new(groups, fn [kind, key, data] -> {{@kinds[kind], key || :all}, data} end)
    }

    Committed.reoffer(core, record["offered"] || offered, offered)
  end

  defp discard(journal) do
    if journal.spent != [], do: Inbox.discard(entry(journal.entry, :inbox), journal.spent)
    %{journal | spent: []}
  end

  defp read(journal, part), do: Records.read(journal.platform, key(journal, part))
  defp key(journal, part), do: Records.key(name(journal), part)
  defp name(journal), do: entry(journal.entry, :name)
  defp id(module), do: :binary.encode_hex(module.id)
end
