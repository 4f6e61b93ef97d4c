defmodule Caxton.Durable.DropBox do
  @moduledoc false
  # Mail that a sender writes straight into the store, for a durable agent to get later.
  #
  # That is a message in the sender's own transaction, or a publish to an agent that is not running.
  # Collecting delivers it like any other message and then deletes it. Each message has a receipt
  # key, so any process may collect, and collecting twice does no harm.
  #
  # A row of the table `expected_mail` says that this node knows of such mail. A notice in the store
  # says so to the other nodes.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, DeliveryError, Log, Processes, StoreError, UntilError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Children, Config}
  alias Caxton.Platform.Delivery.{Address, Envelope, Router}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Store.Binaries

  @typedoc """
    * `count` is how many publishes this node has dropped.
    * `until` is the monotonic millisecond up to which an open transaction may still add mail.
    * `callers` are the sender's `$callers`, for the process that collects.
    * `tag` differs each time that the row is written.
  """
  @type expected :: %{
          count: non_neg_integer(),
          until: integer(),
          callers: [pid()],
          tag: reference()
        }

  # The mail of a transaction that takes more milliseconds than this is found by its notice.
  @transaction_watch 5_000
  @batch_size 50

  @doc """
  Writes a stamped message with its receiver set, in the calling process.

  With `notice?`, it also writes the notice that other nodes look for.
  """
  @spec put(Config.t(), Entry.t(), binary(), String.t(), Envelope.once(), boolean()) ::
          :ok | {:error, StoreError.t()}
  def put(platform, entry(tenant: tenant), wire, name, {key, ttl}, notice?) do
    id = next_id()
    record = Records.pack([%Bytes{data: wire}, tenant_to_data(tenant), key, ttl])
    notices = if notice?, do: [{Keys.notice(id, name), Records.pack(true)}], else: []
    Binaries.put(platform.name, [{Keys.drop_box(name, id), record} | notices])
  end

  @doc "Notes that an agent has mail to collect, or will once the caller's transaction commits."
  @spec expect(Config.t(), String.t(), :found | :published | :in_transaction) :: :ok
  def expect(platform, name, :published) do
    update_expected(platform, name, &%{&1 | count: &1.count + 1})
  end

  def expect(platform, name, :in_transaction) do
    update_expected(platform, name, &%{&1 | until: now() + @transaction_watch})
    Children.notify(platform, :collector, :wake)
  end

  def expect(platform, name, :found) do
    update_expected(platform, name, &Function.identity/1)
    Children.notify(platform, :collector, :wake)
  end

  @spec expected(Config.t(), String.t()) :: expected() | nil
  def expected(platform, name) do
    case :ets.lookup(platform.tables.expected_mail, name) do
      [{_name, row}] -> row
      [] -> nil
    end
  end

  @spec all_expected(Config.t()) :: [{String.t(), expected()}]
  def all_expected(platform), do: :ets.tab2list(platform.tables.expected_mail)

  @doc "Forgets a row, unless it has changed or more mail could still appear at the time `as_of`."
  @spec forget(Config.t(), String.t(), expected() | nil, integer()) :: :ok
  def forget(platform, name, row, as_of) do
    if row != nil and row.until < as_of do
      :ets.delete_object(platform.tables.expected_mail, {name, row})
    end

    :ok
  end

  @doc "Looks into the drop box of an agent that is starting, and has any mail there collected."
  @spec check(Config.t(), String.t()) :: :ok | {:error, StoreError.t()}
  def check(platform, name) do
    case Binaries.list_all(platform.name, Keys.drop_box(name, "")) do
      {:ok, []} -> :ok
      {:ok, _keys} -> expect(platform, name, :found)
      {:error, error} -> {:error, error}
    end
  end

  @doc """
  Delivers an agent's dropped mail in order, until the deadline. After an error, some is left.

  It must not run inside a transaction, where it would see mail that has not committed.
  """
  @spec collect(Config.t(), String.t(), Deadline.t()) ::
          :ok | {:error, StoreError.t() | DeliveryError.t()}
  def collect(platform, name, deadline \\ :infinity) do
    row = expected(platform, name)
    started_at = now()

    with {:ok, keys} <- Binaries.list_all(platform.name, Keys.drop_box(name, "")),
         batches = Enum.chunk_every(keys, @batch_size),
         :ok <- UntilError.each(batches, &collect_batch(platform, name, &1, deadline)) do
      forget(platform, name, row, started_at)
    end
  end

  defp update_expected(platform, name, update) do
    row = update.(expected(platform, name) || %{count: 0, until: now() - 1})
    row = Map.merge(row, %{callers: Processes.callers(), tag: make_ref()})
    :ets.insert(platform.tables.expected_mail, {name, row})
    :ok
  end

  defp collect_batch(platform, name, keys, deadline) do
    with {:ok, records} <- Records.read_all(platform.name, keys) do
      {delivered, outcome} = deliver_in_order(platform, name, Enum.zip(keys, records), deadline)
      with :ok <- Binaries.delete(platform.name, delivered), do: outcome
    end
  end

  # Returns the keys of what was delivered before the first error, and that error or `:ok`.
  defp deliver_in_order(platform, name, records, deadline) do
    Enum.reduce_while(records, {[], :ok}, fn {key, record}, {delivered, :ok} ->
      case deliver_record(platform, name, record, deadline) do
        :ok -> {:cont, {[key | delivered], :ok}}
        {:error, error} -> {:halt, {delivered, {:error, error}}}
      end
    end)
  end

  # Another process has collected it.
  defp deliver_record(_platform, _name, nil, _deadline), do: :ok

  defp deliver_record(platform, name, record, deadline) do
    [%Bytes{data: wire}, tenant, once_key, ttl] = record.value

    if Deadline.passed?(deadline) do
      {:error, %DeliveryError{reason: :timeout, receiver: name}}
    else
      message = Guest.decode(wire)
      from = entry(name: message.sender, tenant: tenant_from_data(tenant))
      deadline = min(deadline, Deadline.new(Router.store_timeout()))
      opts = %{once: {once_key, ttl}, retries?: true, deadline: deadline}
      deliver(platform, from, name, message, opts)
    end
  end

  defp deliver(platform, from, name, message, opts) do
    case Address.resolve(platform, from, [name]) do
      [{:ok, entry(inbox: inbox), nil} = target] when inbox != nil ->
        case Router.deliver(platform, from, target, message, :plain, opts) do
          :ok -> :ok
          {:later, error} -> {:error, error}
          {:error, error} -> report_refusal(platform, name, message, error)
        end

      _not_running ->
        {:error, %DeliveryError{reason: :unknown_receiver, receiver: name}}
    end
  end

  defp report_refusal(platform, name, message, error) do
    Log.agent(:warning, name, "it refuses a stored message: #{Exception.message(error)}")
    Router.report(platform, message, error)
  end

  # A record cannot hold the atom `:host`, and any string could be a tenant's name.
  defp tenant_to_data(:host), do: true
  defp tenant_to_data(tenant), do: tenant

  defp tenant_from_data(true), do: :host
  defp tenant_from_data(tenant), do: tenant

  # Erlang's system time never goes back, so one sender's ids are in the order of its messages.
  defp next_id do
    time = System.system_time(:microsecond)
    count = System.unique_integer([:positive, :monotonic])
    Base.encode16(<<time::56, count::48, :erlang.phash2(node(), 65_536)::16>>)
  end

  defp now, do: System.monotonic_time(:millisecond)
end
