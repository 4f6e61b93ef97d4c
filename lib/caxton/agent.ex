defmodule Caxton.Agent do
  import Caxton.Platform.Registry.Entry
  import Kernel, except: [send: 2]

  alias Caxton.{Codec, DeliveryError, Message, Options, Template}
  alias Caxton.Agent.{Canary, Client, Manifest, Naming, Spec}
  alias Caxton.Cluster.Declarations
  alias Caxton.Durable.Sending
  alias Caxton.Message.Fields
  alias Caxton.Migration.Source
  alias Caxton.Platform.{Advertisements, Config, Peers}
  alias Caxton.Platform.Delivery.{Address, Ask, Asks, Router}
  alias Caxton.Platform.Registry.{Entry, Groups, Names}

  @moduledoc """
  An agent is a sandboxed program with a name, a mailbox and a state. Each of its messages runs in a
  fresh instance. Any Elixir process can be an agent too, with `register/2`.

      iex> js = "export function onMessage(msg, ctx) { return ctx.state.total = (ctx.state.total ?? 0) + msg.content }"
      iex> {:ok, _pid} = Caxton.Agent.start(name: "adder", source: js)
      iex> :ok = Caxton.Agent.send("adder", performative: :inform, content: 2)
      iex> {:ok, reply} = Caxton.Agent.ask("adder", content: 3)
      iex> {reply.performative, reply.content}
      {:inform, 5}

  [Agents](agents.md) describes turns and the guest's side.

  ## Start options

  Give one of `:source`, `:path` and `:module`.

  #{Options.docs(Spec.options())}
  """

  @typedoc "One agent, on the default platform or on another."
  @type name :: String.t() | {platform :: atom(), String.t()}

  @typedoc "`{:capability, name}` is one provider, and `{:topic, name}` is every subscriber."
  @type address ::
          name()
          | {:capability | :topic, String.t()}
          | {platform :: atom(), address()}
          | [address()]

  @type start_error :: {:already_started, pid()} | Exception.t()

  @typedoc """
  What a durable agent has failed at for good. It has a `message`, or else the name of a `timer`.

  The `error` is a `Caxton.DeliveryError` for a message of the agent's own that was not delivered.
  """
  @type dead_letter :: %{
          id: String.t(),
          message: Message.t() | nil,
          timer: String.t() | nil,
          error: Caxton.RuntimeError.t() | DeliveryError.t(),
          attempts: pos_integer(),
          failed_at: DateTime.t()
        }

  @default_timeout 5_000

  @key_option [
    type: {:custom, Sending, :validate_key},
    doc:
      "A durable receiver [handles one message with this key](state.md#idempotency-keys) in 24 " <>
        "hours. A later ask gets the first one's reply."
  ]

  @send_options [
    timeout: [
      type: :timeout,
      default: @default_timeout,
      doc: "Milliseconds to wait for a durable receiver's store."
    ],
    idempotency_key: @key_option,
    transactional: [
      type: :boolean,
      default: false,
      doc:
        "Whether the message is [part of the caller's transaction](state.md#in-your-own-transaction). " <>
          "It needs the Postgres store on the caller's repo, and a durable receiver."
    ],
    platform: Config.option()
  ]

  @timeout_option [type: :timeout, default: @default_timeout, doc: "Milliseconds to wait."]
  @ask_options [timeout: @timeout_option, idempotency_key: @key_option, platform: Config.option()]

  @dead_letter_options [
    limit: [type: :count, default: 10_000, doc: "The most to return."],
    after: [type: :string, default: "", doc: "Returns only those after the one with this id."],
    timeout: @timeout_option
  ]

  @register_options Keyword.take(Spec.options(), [
                      :platform,
                      :capabilities,
                      :max_mailbox,
                      :policy,
                      :tenant,
                      :ontologies,
                      :exported
                    ])

  @reload_options Keyword.take(Spec.options(), [:source, :path, :module]) ++
                    [
                      canary: [
                        type: {:options, Canary.options()},
                        doc: "Try the new code on a share of the turns."
                      ]
                    ]

  @stop_options [
    erase: [
      type: :boolean,
      default: false,
      doc: "Whether to remove what a durable agent has stored, apart from `ctx.store`."
    ],
    drain: [type: :boolean, default: true, doc: "Whether to handle the mail that is waiting."],
    timeout: [
      type: :timeout,
      default: @default_timeout,
      doc: "Milliseconds after which the rest is given up."
    ]
  ]

  @move_options Source.options()
  @clone_options [
                   node: [
                     type: :name,
                     doc: "Where the copy runs. The original's node by default."
                   ]
                 ] ++ @move_options

  @doc """
  Declares an agent in a supervision tree, after its runtime and its platform.

  The child's id is the agent's name, or `{platform, name}`. It is restarted if it is killed, and not
  if it is stopped. If a restart fails, that is logged and tried again with backoff. In a
  [cluster](cluster.md) one node runs the agent, and the others that declare it stand by.
  """
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    %{name: name, platform: platform} =
      case Manifest.expand(opts) do
        {:ok, expanded} -> Options.complete!(expanded, Spec.options())
        {:error, error} -> raise error
      end

    id = if platform == Config.default_name(), do: name, else: {platform, name}
    %{id: id, start: {__MODULE__, :start_link, [opts]}, restart: :transient}
  end

  @doc """
  Starts an agent linked to the caller, and returns once its `init` has committed.

  It returns `:ignore` if the cluster runs the agent already.
  """
  @spec start_link(keyword()) :: {:ok, pid()} | :ignore | {:error, start_error()}
  def start_link(opts), do: Declarations.start_link(opts)

  @doc "Starts an agent under its platform, and returns once its `init` has committed."
  @spec start(keyword()) :: {:ok, pid()} | {:error, start_error()}
  def start(opts) do
    with {:ok, opts} <- Manifest.expand(opts),
         {:ok, spec} <- Spec.new(opts) do
      Client.start_new(Spec.give_to_platform(spec, opts))
    end
  end

  @doc "Sends a message to its own `receiver`, such as one from `Caxton.Message.reply/3`."
  @spec send(Message.fields()) :: :ok | {:error, DeliveryError.t()}
  def send(message), do: send(nil, message, [])

  @doc """
  Sends a message. Replies arrive as `{:caxton, message}`.

  It returns once the message is in the receiver's mailbox, or is stored if the receiver is durable.
  With several receivers, each is tried, and the error is that of the first which failed.

  #{Options.docs(@send_options)}
  """
  @spec send(address() | nil, Message.fields(), keyword()) :: :ok | {:error, DeliveryError.t()}
  def send(to, message, opts \\ []) do
    opts = Options.validate!(opts, @send_options)

    with {:ok, groups, message} <- prepare(to, message, opts) do
      case Enum.flat_map(groups, &send_on_platform(&1, message, Map.delete(opts, :platform))) do
        [] -> :ok
        [error | _] -> {:error, error}
      end
    end
  end

  @doc """
  Sends a message and returns the first reply other than `agree`, which may be a `failure`.

  A reply that comes too late never reaches the caller.

  #{Options.docs(@ask_options)}
  """
  @spec ask(address(), Message.fields(), keyword()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def ask(to, message, opts \\ []) do
    opts = Options.validate!(opts, @ask_options)
    opts = Map.put_new(opts, :timeout, @default_timeout)

    with {:ok, groups, message} <- prepare(to, message, opts),
         {:ok, platform, addresses} <- Address.single(groups) do
      Config.unless_stopped(platform, fn ->
        from = Names.caller(platform)

        with {:ok, opts} <- Sending.prepare_ask(platform, from, addresses, opts) do
          Ask.ask(platform, from, addresses, message, opts)
        end
      end)
    end
  end

  @doc """
  Takes the first message in the caller's mailbox that fits a `Caxton.Template`.

  The other messages stay in the mailbox, in their order.
  """
  @spec receive(Template.source(), timeout()) :: {:ok, Message.t()} | {:error, DeliveryError.t()}
  def receive(template \\ [], timeout \\ @default_timeout) do
    template = Template.new(template)
    timeout = Options.cast!(:timeout, timeout, :timeout)

    select = fn
      {:caxton, %Message{} = message} ->
        if Template.matches?(template, message), do: {:ok, message}, else: :nomatch

      _other ->
        :nomatch
    end

    # This is the primitive behind `receive` in the shell, and it is private to OTP. No public one
    # can select by a function and leave the rest in order. A test checks that it still does.
    case :prim_eval.receive(select, timeout) do
      {:ok, message} ->
        {:ok, message}

      :timeout ->
        {:error, %DeliveryError{reason: :timeout, detail: "no such message came in time"}}
    end
  end

  @doc """
  Makes the calling process an agent.

  It gets its messages as `{:caxton, %Caxton.Message{}}`, and sends under this name until it exits
  or `stop/2` is called. A process with no tenant can message the agents of every tenant, and they
  can message it.

  #{Options.docs(@register_options)}
  """
  @spec register(name(), keyword()) :: :ok | {:error, start_error()}
  def register(name, opts \\ [])
  def register({platform, name}, opts), do: register(name, [{:platform, platform} | opts])

  def register(name, opts) do
    opts = Options.complete!(opts, @register_options)
    platform = Config.running!(opts.platform)
    name = Options.cast!(:name, name, {:custom, Names, :validate})
    entry = Entry.started_now(Spec.process_entry(platform, name, opts))

    with :ok <- Naming.check_prefix(platform, entry),
         :ok <- Names.register_caller(platform, entry) do
      Enum.each(opts.capabilities, &Advertisements.advertise(platform, entry, &1))
      Peers.sync(platform)
    end
  end

  @doc "Subscribes the calling process to a topic. It takes the option `:platform`."
  @spec subscribe(String.t(), keyword()) :: :ok
  def subscribe(topic, opts \\ []) do
    platform = Config.from_options!(opts)
    entry(name: name) = Names.caller(platform)
    Groups.join(platform, {:topic, Options.cast!(:topic, topic, :label)}, self(), name)
    Peers.sync(platform)
  end

  @doc "Undoes `subscribe/2`."
  @spec unsubscribe(String.t(), keyword()) :: :ok
  def unsubscribe(topic, opts \\ []) do
    platform = Config.from_options!(opts)
    Groups.leave(platform, {:topic, Options.cast!(:topic, topic, :label)}, self())
    Peers.sync(platform)
  end

  @doc """
  Describes an agent, without waiting for its turn to end.

  The map has `name`, `pid`, `node`, `kind` (`:guest` or `:process`), `tenant`, `status`
  (`:starting`, `:running`, `:suspended`, `:stopping` or `:asleep`), `mailbox` (how many messages wait),
  `capabilities`, `subscriptions` and `state`. For a guest it also has `timers`, `tasks`, `canary`,
  `replicas`, `outbox` (how many of its messages wait for durable receivers), `dead_letters` (how many
  it keeps), and the totals `turns`, `failures` and `fuel`.

  An agent that is [asleep](kinds.md) is read from the store and not woken, and has no `pid` or
  `node`. One that is awake answers even while its store hangs. It takes the option `:timeout` (5,000).
  """
  @spec info(name(), keyword()) ::
          {:ok, map()} | {:error, DeliveryError.t() | Caxton.StoreError.t()}
  def info(name, opts \\ []),
    do: Client.info(name, Options.complete!(opts, timeout: @timeout_option).timeout)

  @doc """
  Returns a durable agent's [dead letters](state.md#dead-letters), the oldest first.

  The agent need not be running.

  #{Options.docs(@dead_letter_options)}
  """
  @spec dead_letters(name(), keyword()) ::
          {:ok, [dead_letter()]} | {:error, DeliveryError.t() | Caxton.StoreError.t()}
  def dead_letters(name, opts \\ []),
    do: Client.dead_letters(name, Options.complete!(opts, @dead_letter_options))

  @doc """
  Gives one of a running agent's dead letters, or `:all` of them, another round of attempts.

  A message goes to the back of its receiver's mail, and a timer rings at once. The error
  `:timer_in_use` says that the agent has set a timer of that name again or is retrying it, and
  that ring would be lost. With `:all`, such a timer stays a dead letter and the others are
  redelivered. After a store's error, the dead letters that are still listed were not redelivered.
  """
  @spec redeliver(name(), String.t() | :all) ::
          :ok | {:error, :not_found | :timer_in_use | DeliveryError.t() | Caxton.StoreError.t()}
  def redeliver(name, id), do: Client.command(name, {:redeliver, dead_letter_id!(id)})

  @doc "Deletes one of a running agent's dead letters, or `:all` of them."
  @spec discard(name(), String.t() | :all) ::
          :ok | {:error, :not_found | DeliveryError.t() | Caxton.StoreError.t()}
  def discard(name, id), do: Client.command(name, {:discard, dead_letter_id!(id)})

  @doc """
  Gives one of an agent's [tasks](tasks.md) a signal, which ends its `step.waitFor` of that name.

  A signal that comes early is kept, and a durable agent has stored it when this returns. The error
  `:not_found` says that the task has ended or never was. Raises if the value is not data.
  """
  @spec signal(name(), String.t(), String.t() | atom(), term()) ::
          :ok | {:error, :not_found | DeliveryError.t() | Caxton.StoreError.t()}
  def signal(name, task_id, signal, value \\ nil) do
    task_id = Options.cast!(:task_id, task_id, :string)
    signal = Options.cast!(:signal, signal, :label)

    value =
      case Codec.normalize(value, "value") do
        {:ok, data} -> data
        {:error, error} -> raise ArgumentError, "a signal's value must be data: #{error.message}"
      end

    case Client.task(name, {:signal, task_id, signal, value}) do
      {:error, why} when is_binary(why) ->
        {:error, %DeliveryError{reason: :mailbox_full, receiver: name, detail: why}}

      result ->
        result
    end
  end

  @doc "Ends a task at once. The agent's `onTask` gets an error whose `code` is `\"cancelled\"`."
  @spec cancel_task(name(), String.t()) ::
          :ok | {:error, :not_found | DeliveryError.t() | Caxton.StoreError.t()}
  def cancel_task(name, task_id),
    do: Client.task(name, {:cancel, Options.cast!(:task_id, task_id, :string)})

  @doc """
  Returns the names of a platform's agents on every node, in order. Those asleep are left out.

  It takes the options `:platform` and `:tenant`.
  """
  @spec list(keyword()) :: [String.t()]
  def list(opts \\ []) do
    opts = Options.complete!(opts, Keyword.take(Spec.options(), [:platform, :tenant]))
    entries = Names.all_agents(Config.running!(opts.platform))

    names =
      for entry(name: name, tenant: tenant) <- entries, opts.tenant in [nil, tenant], do: name

    Enum.sort(names)
  end

  @doc "Holds an agent's mail and timers once its present turn ends. Its mailbox goes on filling."
  @spec suspend(name()) :: :ok | {:error, DeliveryError.t()}
  def suspend(name), do: Client.command(name, :suspend)

  @doc "Undoes `suspend/1`."
  @spec resume(name()) :: :ok | {:error, DeliveryError.t()}
  def resume(name), do: Client.command(name, :resume)

  @doc """
  Swaps an agent's code between two turns.

  Its mail, state, timers and subscriptions stay, and `init` does not run. If the new code exports
  `migrate(state, ctx)`, what that returns is the new state. If the code fails to compile or to
  migrate, the old code goes on and the error is returned.

  #{Options.docs(@reload_options)}

  A canary shares its state with the old code, so it cannot export `migrate`. It runs until
  `promote/1`, `roll_back/1`, or too many errors. These are its options:

  #{Options.docs(Canary.options())}
  """
  @spec reload(name(), keyword()) :: :ok | {:error, Exception.t()}
  def reload(name, opts) do
    opts = Options.complete!(opts, @reload_options)

    with {:ok, caps} <- Client.get(name, :compile_caps),
         {:ok, module} <- Spec.compile(opts, caps) do
      cond do
        opts.canary == nil ->
          Client.command(name, {:reload, module})

        "migrate" in module.exports ->
          message = "a canary shares its state with the old code, and cannot export migrate"
          {:error, %Caxton.CompileError{message: message}}

        true ->
          Client.command(name, {:canary, module, opts.canary})
      end
    end
  end

  @doc "Gives all turns to the canary."
  @spec promote(name()) :: :ok | {:error, :no_canary | Exception.t()}
  def promote(name), do: Client.command(name, :promote)

  @doc "Ends the canary, and gives all turns to the old code."
  @spec roll_back(name()) :: :ok | {:error, :no_canary | DeliveryError.t()}
  def roll_back(name), do: Client.command(name, :roll_back)

  @doc """
  Moves a guest to another node with its code, state, kept globals, timers, subscriptions and mail.

  Senders wait for a moment, and lose nothing. After an error the agent carries on where it was. See
  [Cluster](cluster.md#moving-agents).

  #{Options.docs(@move_options)}
  """
  @spec migrate(name(), node(), keyword()) ::
          :ok | {:error, Caxton.MigrationError.t() | DeliveryError.t()}
  def migrate(name, node, opts \\ []) do
    node = Options.cast!(:node, node, :name)
    Client.migrate(name, node, Options.complete!(opts, @move_options))
  end

  @doc """
  Starts a copy of a guest under a new name.

  The copy has all that `migrate/3` moves except the mail and the tasks, and its `init` does not run.

  #{Options.docs(@clone_options)}
  """
  @spec clone(name(), String.t(), keyword()) :: {:ok, pid()} | {:error, start_error()}
  def clone(name, new_name, opts \\ []) do
    new_name = Options.cast!(:name, new_name, {:custom, Names, :validate})
    Client.clone(name, new_name, Options.complete!(opts, @clone_options))
  end

  @doc """
  Stops an agent, and returns once it has gone.

  The agent takes no new mail, handles what is waiting, and runs its `shutdown`. The sender of each
  message that it gives up gets a `failure` from `ams`. A registered process only loses that name. A
  durable agent no longer comes back with its platform, and its state and mail wait for its next
  start. If its store is down, the error says so, and the stop is stored once the store is back.

  #{Options.docs(@stop_options)}
  """
  @spec stop(name(), keyword()) :: :ok | {:error, DeliveryError.t() | Caxton.StoreError.t()}
  def stop(name, opts \\ []), do: Client.stop(name, Options.complete!(opts, @stop_options))

  defp dead_letter_id!(id) when is_binary(id) or id == :all, do: id

  defp dead_letter_id!(other) do
    raise ArgumentError, "expected the id of a dead letter or :all, got: #{Options.show(other)}"
  end

  defp prepare(to, fields, opts) do
    platform = Map.get(opts, :platform, Config.default_name())

    with {:ok, message} <- Fields.merge(%Message{}, fields),
         {:ok, groups} <- Address.split(to || message.receiver, platform) do
      {:ok, groups, Router.trace(message)}
    else
      {:error, detail} ->
        {:error, %DeliveryError{reason: :invalid_message, receiver: to, detail: detail}}
    end
  end

  # Returns the errors.
  defp send_on_platform({platform_name, addresses}, message, opts) do
    result =
      with {:ok, platform} <- Config.running(platform_name) do
        Config.unless_stopped(platform, fn ->
          entry(name: sender) = from = Names.caller(platform)
          if message.reply_with, do: Asks.reuse(platform, {sender, message.reply_with})

          {:ok,
           Sending.send(platform, from, addresses, Router.stamp(message, from), :plain, opts)}
        end)
      end

    case result do
      {:ok, errors} -> errors
      {:error, not_running} -> [not_running]
    end
  end
end
