defmodule Caxton.Durable.Roster do
  @moduledoc false
  # What the store says of durable agents from outside: which are to come back, which have stopped,
  # and what they subscribe to. It also erases them.

  alias Caxton.{Store, StoreError, UntilError}
  alias Caxton.Agent.Spec
  alias Caxton.Durable.{Head, Keys, Kinds, Owner, Programs, Records, StoreQuota}
  alias Caxton.Platform.{Config, Flags}
  alias Caxton.Platform.Registry.{Entry, Subscribers}
  alias Caxton.Store.Binaries

  @typedoc "An agent that is `:away` has not been stopped, and is expected to run again."
  @type status :: :away | :stopped | :ended | :unknown

  @doc "Returns the names of the agents that the platform is to bring back."
  @spec started(Store.name()) :: Store.result([String.t()])
  def started(store) do
    with {:ok, keys} <- Binaries.list_all(store, Keys.started()) do
      {:ok, Enum.map(keys, &Keys.last_name/1)}
    end
  end

  @doc "Whether the platform may have more than `count` agents to bring back."
  @spec more_than?(Store.name(), pos_integer()) :: boolean()
  def more_than?(store, count) do
    match?(
      {:ok, {_keys, cursor}} when cursor != nil,
      Binaries.list(store, Keys.started(), nil, count)
    )
  end

  @doc "Builds the spec of an agent from its stored start options. Returns nil if it has none."
  @spec spec(Store.name(), String.t()) :: {:ok, Spec.t() | nil} | {:error, Exception.t()}
  def spec(store, name) do
    with {:ok, {opts, format}} <- start_options(store, name),
         {:ok, spec} <- Spec.new([platform: store] ++ opts) do
      {:ok, Spec.recovered(spec, opts, format)}
    end
  rescue
    # Its runtime has not started yet, or the platform lacks one of its tools.
    error in ArgumentError -> {:error, error}
  end

  @doc "Has the platform bring an agent back with these options. Its program must be stored."
  @spec enlist(Store.name(), String.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def enlist(store, name, opts) do
    opts = Keyword.update!(opts, :module, &Programs.without_source/1)
    Binaries.put(store, [{Keys.started(name), Records.pack(Records.from_term(opts))}])
  end

  @spec delist(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def delist(store, name), do: Binaries.delete(store, [Keys.started(name)])

  # Returns an agent's stored start options, and the format that they are stored in.
  @spec start_options(Store.name(), String.t()) :: Store.result({keyword(), 1..2} | nil)
  defp start_options(store, name) do
    case Records.read(store, Keys.started(name)) do
      {:ok, %{format: 1, value: value}} ->
        {:ok, {Records.to_term(value), 1}}

      {:ok, %{value: value}} ->
        opts = Records.to_term(value)

        with {:ok, module} <- Programs.load(store, opts[:module]) do
          {:ok, {Keyword.put(opts, :module, module), 2}}
        end

      absent_or_error ->
        absent_or_error
    end
  end

  @doc "Returns the status of each name, for a sender of this tenant. None of them is running."
  @spec statuses(Store.name(), Entry.tenant(), [String.t()]) ::
          Store.result(%{String.t() => status()})
  def statuses(store, tenant, names) do
    keys = Enum.flat_map(names, &[Keys.owner(&1), Keys.journal(&1)])

    with {:ok, found} <- UntilError.map(Enum.chunk_every(keys, 200), &Binaries.get(store, &1)) do
      pairs = found |> Enum.concat() |> Enum.chunk_every(2)
      {:ok, Map.new(Enum.zip_with(names, pairs, &{&1, status(&2, tenant)}))}
    end
  end

  @doc "Returns the id that tells the journal under this name from any other, if there is one."
  @spec stream(Store.name(), String.t()) :: Store.result(String.t() | nil)
  def stream(store, name) do
    case Records.read(store, Keys.journal(name)) do
      {:ok, %{format: 1, value: journal}} -> {:ok, journal["outbox"]["stream"]}
      {:ok, %{value: head}} -> {:ok, head["stream"]}
      absent_or_error -> absent_or_error
    end
  end

  @doc "Fills this node's table of durable subscribers from the store, unless that has been done."
  @spec ensure_subscribers(Config.t()) :: :ok | {:error, StoreError.t()}
  def ensure_subscribers(platform) do
    if Flags.get(platform, :subscribers) == :unknown do
      with :ok <- load_subscribers(platform), do: Flags.put(platform, :subscribers, :known)
    else
      :ok
    end
  end

  defp load_subscribers(%Config{name: store} = platform) do
    with {:ok, keys} <- Binaries.list_all(store, Keys.topics()),
         {:ok, found} <- UntilError.map(Enum.chunk_every(keys, 500), &Binaries.get(store, &1)) do
      # An agent whose row is damaged still joins its topics when it starts.
      rows =
        for {key, {bytes, version}} <- Enum.zip(keys, Enum.concat(found)),
            {:ok, %{value: [topic, tenant]}} <- [Records.unpack(key, bytes, version)],
            do: {{Keys.last_name(key), tenant}, topic}

      rows
      |> Enum.group_by(fn {agent, _topic} -> agent end, fn {_agent, topic} -> topic end)
      |> Enum.each(fn {{name, tenant}, topics} ->
        Subscribers.merge_here(platform, {name, tenant, topics})
      end)
    end
  end

  @doc """
  Records the stop of an agent that could not record it itself.

  It does nothing if `running?` says, after the journal has been read, that the agent runs again.
  """
  @spec finish_stop(Store.name(), String.t(), (() -> boolean())) :: :ok | {:error, StoreError.t()}
  def finish_stop(store, name, running?) do
    found = Records.read(store, Keys.journal(name))

    cond do
      match?({:error, %StoreError{reason: :backend}}, found) -> found
      running?.() -> :ok
      true -> with :ok <- mark_stopped(store, name, found), do: unsubscribe(store, name)
    end
  end

  @doc "Deletes all that is stored for an agent, apart from its `ctx.store`."
  @spec erase(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def erase(store, name) do
    journal_key = Keys.journal(name)

    # The journal first says that the agent is erased, and goes last. So after a crash in between,
    # the next start finishes the work, and does not take the remains for a damaged agent.
    with :ok <- delist(store, name),
         tenant = stored_tenant(store, name),
         {:ok, keys} <- Binaries.list_all(store, Keys.agent(name)),
         {:ok, programs} <- if(keys == [], do: {:ok, []}, else: mark_erased(store, name)),
         :ok <- Kinds.remove(store, name),
         :ok <- unsubscribe(store, name),
         :ok <- Binaries.delete(store, keys -- [journal_key]),
         :ok <- UntilError.each(programs, &Programs.release(store, name, &1)),
         index = for(tenant <- List.wrap(tenant), do: Keys.tenant_agent(tenant, name)),
         :ok <- Binaries.delete(store, index ++ [journal_key]) do
      StoreQuota.outdate(Config.get(store), tenant)
    end
  end

  # A row that stays in its tenant's index does no harm.
  defp stored_tenant(store, name) do
    case Owner.read(store, name) do
      {:ok, %{tenant: tenant}} -> tenant
      _absent_or_error -> nil
    end
  end

  defp status([nil, _journal], _tenant), do: :unknown

  # Mail waits for an agent whose records are damaged, since they may be mended.
  defp status([{owner, _version}, journal], tenant) do
    case Records.unpack("owner", owner, nil) do
      {:ok, %{value: %{"tenant" => own}}} ->
        if Entry.tenants_meet?(tenant, own), do: journal_status(journal), else: :unknown

      {:error, _damaged} ->
        :away
    end
  end

  defp journal_status(nil), do: :away

  defp journal_status({journal, _version}) do
    case Records.unpack("journal", journal, nil) do
      {:ok, %{value: %{"status" => "stopped"}}} -> :stopped
      {:ok, %{value: %{"status" => status}}} when status in ["ending", "ended"] -> :ended
      {:ok, %{value: %{"status" => "erased"}}} -> :unknown
      _other -> :away
    end
  end

  defp mark_stopped(store, name, {:ok, %{format: 2, value: data, version: version}}) do
    head = Head.from_data(data)
    stopped = %{head | status: :stopped, declared: if(head.reloaded, do: "", else: head.declared)}

    if head.status == :running do
      record = Head.pack(stopped)
      with {:ok, _version} <- Binaries.put_if(store, Keys.journal(name), record, version), do: :ok
    else
      :ok
    end
  end

  defp mark_stopped(store, name, _format_1_or_damaged), do: delist(store, name)

  defp mark_erased(store, name) do
    with {:ok, programs, reminders} <- programs_and_reminders(store, name),
         head = %{Head.new(nil, "") | status: :erased, programs: programs},
         :ok <- Binaries.put(store, [{Keys.journal(name), Head.pack(head)}]),
         :ok <- Binaries.delete(store, reminders) do
      {:ok, programs}
    end
  end

  defp programs_and_reminders(store, name) do
    case Records.read(store, Keys.journal(name)) do
      {:ok, %{format: 2, value: head}} ->
        {:ok, head["programs"], Head.reminders(Head.from_data(head), name)}

      {:error, %StoreError{reason: :backend} = error} ->
        {:error, error}

      _format_1_or_damaged ->
        {:ok, [], []}
    end
  end

  defp unsubscribe(store, name) do
    platform = Config.get(store)
    keys = Enum.map(Subscribers.topics(platform, name), &Keys.topic(&1, name))
    with :ok <- Binaries.delete(store, keys), do: Subscribers.put(platform, name, nil, [])
  end
end
