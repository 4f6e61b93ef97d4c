defmodule Caxton.Migration.Target do
  @moduledoc false
  # The other end of `Caxton.Migration.Source`.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{MigrationError, StoreError}
  alias Caxton.Agent.{Client, Spec, State}
  alias Caxton.Cluster.Recovery
  alias Caxton.Durable.Journal
  alias Caxton.Migration.Snapshot
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.Groups

  @typedoc "Good for one start. The supervisor keeps it, and a restart is no arrival."
  @type ticket :: {:atomics.atomics_ref(), bearer :: pid()}

  @spec prepare(Snapshot.t()) :: :ok | {:error, MigrationError.t()}
  def prepare(outline), do: with({:ok, _spec, _parcel} <- Snapshot.open(outline), do: :ok)

  @doc "Returns once every node knows of the process that is ready to take over."
  @spec adopt(Snapshot.t(), pid()) :: :ok | {:error, MigrationError.t()}
  def adopt(parcel, escort) do
    case with({:ok, spec, parcel} <- Snapshot.open(parcel), do: start(spec, {parcel, escort})) do
      {:ok, _pid} ->
        :ok

      {:error, %MigrationError{} = error} ->
        {:error, error}

      {:error, _other} ->
        {:error,
         %MigrationError{reason: :unreachable, detail: "#{node()} could not start the agent"}}
    end
  end

  @spec copy(Snapshot.t()) :: {:ok, pid()} | {:error, term()}
  def copy(parcel) do
    with {:ok, spec, parcel} <- Snapshot.open(parcel),
         {:ok, nil} <-
           if(spec.durable, do: Journal.stream(spec.platform, Spec.name(spec)), else: {:ok, nil}) do
      start(Spec.listed(spec, parcel.opts), {parcel, nil})
    else
      {:ok, _stream} ->
        {:error,
         %StoreError{reason: :invalid, detail: "a durable agent is stored under that name"}}

      error ->
        error
    end
  end

  @doc "In the new process: whether this is an arrival."
  @spec redeem(ticket() | nil) :: boolean()
  def redeem(ticket), do: ticket != nil and :atomics.exchange(elem(ticket, 0), 1, 1) == 0

  @doc "In the new process. Gives its life and its parcel, once it is the agent. `inbox` hears that it is ready."
  @spec settle(State.t(), ticket(), reference()) ::
          {:ok, State.t(), Snapshot.t()} | {:error, term()}
  def settle(life, {_used, bearer}, inbox) do
    monitor = Process.monitor(bearer)

    receive do
      {:parcel, parcel, escort} ->
        Process.demonitor(monitor, [:flush])
        Mailbox.put_totals(entry(life.spec.entry, :mailbox), parcel.totals)

        life = %{
          life
          | code: {parcel.opts[:module], parcel.globals},
            canary: parcel.canary,
            wishes: parcel.wishes
        }

        with {:ok, life, mail} <-
               if(escort,
                 do: take_over(life, parcel, escort, inbox),
                 else: State.adopt(life, parcel.core)
               ),
             do: {:ok, life, %{parcel | jobs: parcel.jobs ++ mail}}

      {:DOWN, ^monitor, _, _, _} ->
        {:error, :called_off}
    end
  end

  @doc "After the reload with the code that this node declares."
  @spec upgraded(State.t(), :ok | {:error, Exception.t()}) :: State.t()
  def upgraded(
        %{journal: %{}, spec: %{declared: {id, _opts}}, code: {%{id: id}, _globals}} = life,
        :ok
      ),
      do: update_in(life.journal, &Journal.confirm/1)

  def upgraded(life, :ok), do: life

  # The next node that it comes to tries again.
  def upgraded(%{code: {module, _globals}} = life, {:error, error}) do
    State.warn(life, "it keeps its code, since this node's failed: #{Exception.message(error)}")
    update_in(life.spec.declared, &put_elem(&1, 0, module.id))
  end

  defp start(spec, {parcel, escort}),
    do: Client.start(spec, {:atomics.new(1, []), self()}, &send(&1, {:parcel, parcel, escort}))

  defp take_over(
         %{spec: %{entry: entry(name: name, tenant: tenant, mailbox: mailbox)} = spec} = life,
         parcel,
         escort,
         inbox
       ) do
    {platform, monitor} = {Config.get(spec.platform), Process.monitor(escort)}
    # Quietly: to those who watch the directory, nothing has changed.
    for {group, data} <- parcel.core.groups,
        do: Groups.join(platform, group, self(), name, data && {tenant, data})

    if parcel.core.metrics != %{},
      do: Groups.join(platform, {:metrics, :all}, self(), name, parcel.core.metrics)

    Peers.sync(platform)
    send(inbox, {inbox, :ok})
    life = %{life | core: parcel.core}

    receive do
      {:DOWN, ^monitor, _, _, {:shutdown, :moved}} ->
        case State.reopen(life, parcel.opts[:capabilities]) do
          {:ok, life, mail} ->
            {:ok, upgraded(life, :ok), mail}

          {:error, error} ->
            Mailbox.put_status(mailbox, :stopping)
            Recovery.sweep(platform, 1_000)
            {:error, error}
        end

      {:DOWN, ^monitor, _, _, _reason} ->
        {:error, :called_off}
    end
  end
end
