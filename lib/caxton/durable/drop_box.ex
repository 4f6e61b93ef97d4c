defmodule Caxton.Durable.DropBox do
  @moduledoc false
  # Mail that a sender writes straight into the store, for a durable agent to get later.
  #
  # That is a message in the sender's own transaction, or a publish to an agent that is not running.
  # Collecting delivers it like any other message and then deletes it. Each has a receipt key, so any
  # process may collect, and collecting twice does no harm.
  #
  # A row of the table `expected_mail` says that this node knows of such mail. A notice in the store
  # says so to the other nodes.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Log, Message, Processes, StoreError, UntilError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Children, Config}
  alias Caxton.Platform.Delivery.{Address, Envelope, Router}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Store.Binaries

  @typedoc """
  `count` is how many publishes this node has dropped. Mail may still appear until the monotonic
  milliseconds `until`, because its transaction is open. `callers` are for whoever collects.
  """
  @type expected :: %{
          count: non_neg_integer(),
          until: integer(),
          callers: [pid()],
          tag: reference()
        }

  # After this many milliseconds, only its notice leads to a transaction's mail.
  @transaction_watch 5_000

  @doc """
  Writes a stamped message with its receiver set, in the calling process.

  With `notice?`, it also writes the notice that other nodes look for.
  """
  @spec put(Config.t(), Entry.t(), binary(), String.t(), Envelope.once(), boolean()) ::
          :ok | {:error, StoreError.t()}
  def put(platform, entry(tenant: tenant), wire, name, {key, ttl}, notice?) do
    id = next_id()
    sender_tenant = if tenant == :host, do: true, else: tenant
    mail = {Keys.drop_box(name, id), Records.pack([%Bytes{data: wire}, sender_tenant, key, ttl])}
    notices = if notice?, do: [{Keys.notice(id, name), Records.pack(true)}], else: []
    Binaries.put(platform.name, [mail | notices])
  end

  @doc "Notes that an agent has mail to collect, or will once the caller's transaction commits."
  @spec expect(Config.t(), String.t(), :found | :published | :in_transaction) :: :ok
  def expect(platform, name, how) do
    old = expected(platform, name) || %{count: 0, until: now() - 1}

    row = %{
      count: old.count + if(how == :published, do: 1, else: 0),
      until: if(how == :in_transaction, do: now() + @transaction_watch, else: old.until),
      callers: Processes.callers(),
      tag: make_ref()
    }

    :ets.insert(platform.tables.expected_mail, {name, row})
    if how == :published, do: :ok, else: Children.notify(platform, :collector, :wake)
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

  @doc "Forgets a row, unless it has changed or more mail may still appear."
  @spec forget(Config.t(), String.t(), expected() | nil, integer()) :: :ok
  def forget(platform, name, row, as_of) do
    if row != nil and row.until < as_of,
      do: :ets.delete_object(platform.tables.expected_mail, {name, row})

    :ok
  end

  @doc "Has the mail collected that was left for an agent which is starting."
  @spec check(Config.t(), String.t()) :: :ok | {:error, StoreError.t()}
  def check(platform, name) do
    case Binaries.list_all(platform.name, Keys.drop_box(name, "")) do
      {:ok, []} -> :ok
      {:ok, _keys} -> expect(platform, name, :found)
      {:error, error} -> {:error, error}
    end
  end

  @doc """
  Delivers an agent's dropped mail in order. After an error, some is left.

  It must not run inside a transaction, where it would see mail that has not committed.
  """
  @spec collect(Config.t(), String.t()) :: :ok | {:error, StoreError.t() | DeliveryError.t()}
  def collect(platform, name) do
    row = expected(platform, name)
    started_at = now()

    with {:ok, keys} <- Binaries.list_all(platform.name, Keys.drop_box(name, "")),
         :ok <- UntilError.each(keys, &collect_one(platform, name, &1)) do
      forget(platform, name, row, started_at)
    end
  end

  defp collect_one(platform, name, key) do
    case Records.read(platform.name, key) do
      {:ok, %{value: [%Bytes{data: wire}, tenant, once_key, ttl]}} ->
        message = Guest.decode(wire)
        from = entry(name: message.sender, tenant: if(tenant == true, do: :host, else: tenant))

        with :ok <- deliver(platform, from, name, message, {once_key, ttl}) do
          Binaries.delete(platform.name, [key])
        end

      # Another process has collected it.
      {:ok, nil} ->
        :ok

      {:error, error} ->
        {:error, error}
    end
  end

  @spec deliver(Config.t(), Entry.t(), String.t(), Message.t(), Envelope.once()) ::
          :ok | {:error, DeliveryError.t()}
  defp deliver(platform, from, name, message, once) do
    with [{:ok, to, nil} = target] <- Address.resolve(platform, from, [name]),
         true <- Entry.durable?(to) do
      case Router.deliver(platform, from, target, message, :plain, %{once: once, retries?: true}) do
        :ok -> :ok
        {:later, error} -> {:error, error}
        {:error, error} -> refused(platform, name, message, error)
      end
    else
      _not_running -> {:error, %DeliveryError{reason: :unknown_receiver, receiver: name}}
    end
  end

  defp refused(platform, name, message, error) do
    Log.agent(:warning, name, "it refuses a stored message: #{Exception.message(error)}")
    Router.report(platform, message, error)
  end

  # Erlang's system time never goes back, so one sender's ids are in the order of its messages.
  defp next_id do
    count = System.unique_integer([:positive, :monotonic])

    Base.encode16(
      <<System.system_time(:microsecond)::56, count::48, :erlang.phash2(node(), 65_536)::16>>
    )
  end

  defp now, do: System.monotonic_time(:millisecond)
end
