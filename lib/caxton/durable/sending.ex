defmodule Caxton.Durable.Sending do
  @moduledoc false
  # Sends for those who have no outbox: Elixir processes, the HTTP API, and guests that are not
  # durable.
  #
  # It adds to the router what only durable receivers need: idempotency keys, the caller's
  # transaction, and publishes that reach a subscriber which is not running.

  require Logger

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Deadline, DeliveryError, Message}
  alias Caxton.Durable.{DropBox, Publishing, Roster}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Config, Flags}
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Envelope, Policy, Router, SharedContent}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Store.Opened

  @key_lifetime 24 * 3_600_000
  @max_uncollected 100

  @type options :: %{
          optional(:timeout) => timeout(),
          optional(:idempotency_key) => String.t(),
          optional(:transactional) => boolean(),
          optional(atom()) => term()
        }

  @doc "Checks the option `:idempotency_key`."
  @spec validate_key(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_key(key) do
    if key != "" and Message.Fields.label?(key, 255) do
      {:ok, key}
    else
      {:error, "a string of 1 to 255 bytes"}
    end
  end

  @doc "Sends a stamped message to each receiver, and returns the errors."
  @spec send(Config.t(), Entry.t(), [Address.local()], Message.t(), Router.role(), options()) ::
          [DeliveryError.t()]
  def send(platform, from, addresses, message, _role, %{transactional: true} = opts) do
    addresses
    |> Enum.uniq()
    |> Enum.flat_map(&errors(send_in_transaction(platform, from, &1, message, opts)))
  end

  # Most messages are for one agent by name, and need none of the rest.
  def send(platform, from, [name], message, role, opts) when is_binary(name) and opts == %{} do
    [target] = Address.resolve(platform, from, [name])
    errors(deliver(platform, from, target, message, role, opts))
  end

  def send(platform, from, addresses, message, role, opts) do
    unknown_topics = check_topics(platform, addresses)
    targets = Address.resolve_with_absent(platform, from, addresses, store_timeout(opts))

    case delivery_options(addresses, targets, opts) do
      {:ok, delivery} ->
        delivery = Map.put(delivery, :shared, SharedContent.new(from, message, targets))
        {subscribers, others} = Enum.split_with(targets, &durable_subscriber?/1)

        direct =
          Enum.flat_map(others, &errors(deliver(platform, from, &1, message, role, delivery)))

        direct ++ publish(platform, from, subscribers, message, delivery) ++ unknown_topics

      {:error, error} ->
        [error]
    end
  end

  @doc "Gets an ask's receivers ready, and returns the options for `Ask.ask/5`."
  @spec prepare_ask(Config.t(), Entry.t(), [Address.local()], options()) ::
          {:ok, map()} | {:error, DeliveryError.t()}
  def prepare_ask(platform, from, addresses, %{timeout: timeout} = opts) do
    deadline = Deadline.new(timeout)

    case Address.resolve(platform, from, addresses, timeout) do
      # Most asks are for one agent that is not durable, and need none of the rest.
      [{:ok, entry(inbox: nil), _topic}] = targets when not is_map_key(opts, :idempotency_key) ->
        {:ok, %{timeout: timeout, targets: targets}}

      targets ->
        with {:ok, delivery} <- delivery_options(addresses, targets, opts) do
          Enum.each(targets, &get_ready(platform, &1, timeout))
          {:ok, Map.merge(delivery, %{timeout: Deadline.left(deadline), targets: targets})}
        end
    end
  end

  defp errors(:ok), do: []
  defp errors({:error, error}), do: [error]

  defp durable_subscriber?({:ok, to, topic}), do: topic != nil and Entry.durable?(to)
  defp durable_subscriber?({:absent, _name, _topic}), do: true
  defp durable_subscriber?(_unknown_or_refused), do: false

  defp delivery_options(addresses, targets, %{idempotency_key: key} = opts) do
    if Enum.all?(addresses, &is_binary/1) and Enum.all?(targets, &may_deduplicate?/1) do
      {:ok, opts |> Map.take([:timeout]) |> Map.put(:once, caller_once(key))}
    else
      detail = "an idempotency key needs a durable agent as its receiver, given by name"
      invalid(List.first(addresses), detail)
    end
  end

  defp delivery_options(_addresses, _targets, opts), do: {:ok, Map.take(opts, [:timeout])}

  defp may_deduplicate?({:ok, to, _topic}), do: Entry.durable?(to)
  defp may_deduplicate?(_not_running), do: true

  @spec caller_once(String.t()) :: Envelope.once()
  defp caller_once(key), do: {"caller " <> key, @key_lifetime}

  defp deliver(platform, from, {:ok, entry(inbox: nil), _topic} = target, message, role, delivery) do
    Router.deliver(platform, from, target, message, role, delivery)
  end

  defp deliver(platform, from, target, message, role, delivery) do
    get_ready(platform, target, store_timeout(delivery))
    Router.deliver(platform, from, target, message, role, delivery)
  end

  defp publish(_platform, _from, [], _message, _opts), do: []

  defp publish(platform, from, subscribers, message, opts) do
    if Opened.in_transaction?(platform.name), do: warn_of_transaction()

    Publishing.publish(platform, from, subscribers, message, %{
      timeout: store_timeout(opts),
      shared: opts.shared
    })
  end

  defp store_timeout(opts), do: Map.get(opts, :timeout, Router.store_timeout())

  # A platform that boots while its store is down does not know the durable subscribers yet.
  defp check_topics(platform, addresses) do
    for {:topic, _name} = topic <- addresses, not subscribers_known?(platform) do
      detail = "the store is down, so the topic's durable subscribers have not got the message"
      %DeliveryError{reason: :noproc, receiver: topic, detail: detail}
    end
  end

  defp subscribers_known?(platform) do
    Flags.get(platform, :subscribers) != :unknown or
      Bounded.run(fn -> Roster.ensure_subscribers(platform) end, 1_000) == {:ok, :ok}
  end

  # Mail that this node has put in a durable receiver's drop box was sent earlier, so it goes first.
  defp get_ready(platform, {:ok, entry(name: name, inbox: inbox), _topic}, timeout)
       when inbox != nil do
    cond do
      Opened.in_transaction?(platform.name) ->
        warn_of_transaction()

      DropBox.expected(platform, name) != nil or {platform.name, name} in uncollected() ->
        collect(platform, name, half(timeout))

      true ->
        :ok
    end
  end

  defp get_ready(_platform, _not_durable, _timeout), do: :ok

  defp collect(platform, name, timeout) do
    case Bounded.run(fn -> DropBox.collect(platform, name) end, timeout) do
      {:ok, :ok} -> put_uncollected(List.delete(uncollected(), {platform.name, name}))
      _left_for_the_collector -> :ok
    end
  end

  # The node stops expecting a transaction's mail after a few seconds, and the transaction may last
  # longer. So the sending process itself remembers the latest receivers of such mail.
  defp uncollected, do: Process.get({__MODULE__, :uncollected}, [])

  defp put_uncollected(receivers) do
    Process.put(
      {__MODULE__, :uncollected},
      receivers |> Enum.uniq() |> Enum.take(@max_uncollected)
    )

    :ok
  end

  defp half(:infinity), do: :infinity
  defp half(timeout), do: div(timeout, 2)

  # Once for each process, so that a loop does not flood the log.
  defp warn_of_transaction do
    if not Process.get({__MODULE__, :warned?}, false) do
      Process.put({__MODULE__, :warned?}, true)

      Logger.warning(
        "Caxton: a message to a durable agent was sent inside a transaction of the store's own " <>
          "repo. It is stored on a second connection, which can starve the pool, and it stays " <>
          "even if the transaction rolls back. Use Caxton.Agent.send/3 with transactional: true."
      )
    end
  end

  defp send_in_transaction(platform, from, name, message, opts) when is_binary(name) do
    message = Router.address(message, name, nil)

    with :ok <- check_transactions(platform, name),
         {:ok, max_input} <- check_receiver(platform, from, name, message),
         {:ok, wire} <- encode(platform, message, max_input),
         :ok <- write(platform, from, wire, name, transaction_once(message, opts)) do
      put_uncollected([{platform.name, name} | uncollected()])
      DropBox.expect(platform, name, :in_transaction)
    end
  end

  defp send_in_transaction(_platform, _from, group, _message, _opts) do
    invalid(group, "transactional: true needs a durable agent as its receiver, given by name")
  end

  # Mail in a drop box may be collected twice, so it always has a receipt key.
  defp transaction_once(_message, %{idempotency_key: key}), do: caller_once(key)
  defp transaction_once(message, _opts), do: {"sent " <> message.id, @key_lifetime}

  defp check_transactions(platform, name) do
    if Opened.transactions?(platform.name) do
      :ok
    else
      invalid(
        name,
        "transactional: true needs the platform's store to be Caxton.Stores.Postgres, on your repo"
      )
    end
  end

  # The receiver's whole policy applies when the message is collected. What can be known now is
  # checked now too, while the caller can still roll back.
  defp check_receiver(platform, from, name, message) do
    # A start may need the connection that the caller holds, so this does not wait for it.
    case Address.resolve(platform, from, [name], 0) do
      [{:refused, _name, {reason, detail}}] ->
        refuse(platform, message, reason, detail)

      [{:ok, entry(inbox: nil), _topic}] ->
        invalid(name, "transactional: true needs a durable agent as its receiver")

      [{:ok, to, _topic}] ->
        if Policy.allows?(from, to, message) do
          {:ok, entry(to, :max_input)}
        else
          refuse(platform, message, :unauthorized, nil)
        end

      [{:unknown, _name}] ->
        check_stored(platform, from, name, message)
    end
  end

  defp check_stored(platform, entry(tenant: tenant), name, message) do
    names = if byte_size(name) <= 255 and String.valid?(name), do: [name], else: []

    case Roster.statuses(platform.name, tenant, names) do
      {:ok, %{^name => status}} when status in [:away, :stopped] ->
        {:ok, %Caxton.Sandbox.Caps{}.max_input}

      {:ok, _ended_or_unknown} ->
        refuse(platform, message, :unknown_receiver, nil)

      {:error, error} ->
        refuse(platform, message, :noproc, Exception.message(error))
    end
  end

  defp encode(platform, message, max_input) do
    case Guest.encode(message, max_input) do
      {:ok, wire} -> {:ok, wire}
      {:error, error} -> refuse(platform, message, :invalid_message, error.message)
    end
  end

  defp write(platform, from, wire, name, once) do
    case DropBox.put(platform, from, wire, name, once, true) do
      :ok ->
        :ok

      {:error, error} ->
        {:error, DeadLetter.error(name, :noproc, Exception.message(error))}
    end
  end

  defp refuse(platform, message, reason, detail) do
    {:error, DeadLetter.record(platform, message, message.receiver, reason, detail)}
  end

  defp invalid(address, detail), do: {:error, DeadLetter.error(address, :invalid_message, detail)}
end
