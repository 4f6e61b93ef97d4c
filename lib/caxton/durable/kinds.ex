defmodule Caxton.Durable.Kinds do
  @moduledoc false
  # What the store has of kinds: the list of each one's agents, and the kinds that were deployed.
  #
  # A kind with `max_agents` also has a count of its agents. A crash can leave that too high, so it is
  # dropped whenever the kind starts, and is made anew from the list when it is next needed.

  alias Caxton.{RuntimeError, Store, StoreError, UntilError}
  alias Caxton.Durable.{Keys, Programs, Records}
  alias Caxton.Platform.Registry.Sleepers
  alias Caxton.Sandbox.Scheduler
  alias Caxton.Store.Binaries

  @spec list(Store.name(), String.t(), String.t() | nil, pos_integer()) ::
          Store.result({[String.t()], String.t() | nil})
  def list(store, kind, cursor, limit) do
    with {:ok, {keys, next}} <- Binaries.list(store, Keys.kind_agents(kind), cursor, limit) do
      {:ok, {Enum.map(keys, &"#{kind}/#{Keys.last_name(&1)}"), next}}
    end
  end

  @doc "Lists an agent under its kind, unless it is new and the kind has `most` already."
  @spec admit(Store.name(), String.t(), pos_integer()) :: :ok | {:error, Exception.t()}
  def admit(store, agent, most) do
    kind = Sleepers.kind_name(agent)

    with {:ok, nil} <- Records.read(store, Keys.kind_agent(agent)),
         :ok <- change_count(store, kind, &one_more(&1, kind, most)) do
      Binaries.put(store, [{Keys.kind_agent(agent), Records.pack(true)}])
    else
      {:ok, _listed} -> :ok
      {:error, error} -> {:error, error}
    end
  end

  @doc "Takes an erased agent off its kind's list, if it is on one."
  @spec remove(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def remove(store, agent) do
    with kind when kind != nil <- Sleepers.kind_name(agent),
         {:ok, [listed, count]} when listed != nil <-
           Binaries.get(store, [Keys.kind_agent(agent), Keys.kind_count(kind)]),
         :ok <- if(count, do: change_count(store, kind, &{:ok, max(&1 - 1, 0)}), else: :ok) do
      Binaries.delete(store, [Keys.kind_agent(agent)])
    else
      {:error, error} -> {:error, error}
      _of_no_kind -> :ok
    end
  end

  @spec forget_count(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def forget_count(store, kind), do: Binaries.delete(store, [Keys.kind_count(kind)])

  @doc "Stores a deployed kind's options, which have a `:module`, in place of any that it had."
  @spec put(Store.name(), String.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def put(store, kind, opts) do
    record = opts |> Keyword.update!(:module, &Programs.without_source/1) |> Records.from_term()

    with {:ok, old} <- stored_program(store, kind),
         :ok <- Programs.retain(store, program_user(kind), opts[:module]),
         :ok <- Binaries.put(store, [{Keys.deployed_kind(kind), Records.pack(record)}]) do
      release(store, kind, old -- [Programs.id(opts[:module])])
    end
  end

  @spec delete(Store.name(), String.t()) :: :ok | {:error, StoreError.t()}
  def delete(store, kind) do
    with {:ok, old} <- stored_program(store, kind),
         :ok <- Binaries.delete(store, [Keys.deployed_kind(kind)]) do
      release(store, kind, old)
    end
  end

  @spec deployed(Store.name()) :: Store.result([String.t()])
  def deployed(store) do
    with {:ok, keys} <- Binaries.list_all(store, Keys.deployed_kinds()) do
      {:ok, Enum.map(keys, &Keys.last_name/1)}
    end
  end

  @spec options(Store.name(), String.t()) :: Store.result(keyword() | nil)
  def options(store, kind) do
    with {:ok, %{value: value}} <- Records.read(store, Keys.deployed_kind(kind)),
         opts = Records.to_term(value),
         {:ok, module} <- Programs.load(store, opts[:module]) do
      {:ok, Keyword.put(opts, :module, module)}
    end
  end

  defp one_more(count, _kind, most) when count < most, do: {:ok, count + 1}

  defp one_more(_count, kind, most) do
    message = "the kind #{inspect(kind)} may have #{most} agents, by its :max_agents"
    {:error, %RuntimeError{kind: :quota_exceeded, message: message}}
  end

  # The agents of one node take turns, so that only those of different nodes can conflict.
  defp change_count(store, kind, change) do
    semaphore = {"count of #{kind} in #{store}", 1}
    Scheduler.with_permits(semaphore, nil, 1, fn -> write_count(store, kind, change) end)
  end

  defp write_count(store, kind, change) do
    with {:ok, count, version} <- read_count(store, kind),
         {:ok, count} <- change.(count) do
      case Binaries.put_if(store, Keys.kind_count(kind), Records.pack(count), version) do
        {:ok, _version} -> :ok
        {:error, %StoreError{reason: :conflict}} -> write_count(store, kind, change)
        {:error, error} -> {:error, error}
      end
    end
  end

  defp read_count(store, kind) do
    case Records.read(store, Keys.kind_count(kind)) do
      {:ok, %{value: count, version: version}} -> {:ok, count, version}
      {:ok, nil} -> recount(store, kind)
      {:error, error} -> {:error, error}
    end
  end

  # The count is stored even if the kind is full, so that each refusal does not count again.
  defp recount(store, kind) do
    with {:ok, keys} <- Binaries.list_all(store, Keys.kind_agents(kind)) do
      case Binaries.put_if(store, Keys.kind_count(kind), Records.pack(length(keys)), nil) do
        {:ok, version} -> {:ok, length(keys), version}
        {:error, %StoreError{reason: :conflict}} -> read_count(store, kind)
        {:error, error} -> {:error, error}
      end
    end
  end

  defp stored_program(store, kind) do
    case Records.read(store, Keys.deployed_kind(kind)) do
      {:ok, %{value: value}} -> {:ok, [Programs.id(Records.to_term(value)[:module])]}
      {:error, %StoreError{reason: :backend} = error} -> {:error, error}
      _absent_or_damaged -> {:ok, []}
    end
  end

  defp release(store, kind, ids),
    do: UntilError.each(ids, &Programs.release(store, program_user(kind), &1))

  # No agent's name begins with a tilde.
  defp program_user(kind), do: "~" <> kind
end
