defmodule Caxton.Agent.Kind do
  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Options, Processes, StoreError, UntilError}
  alias Caxton.Agent.{Client, Kinds, Manifest, Spec}
  alias Caxton.Durable
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Groups, Names, Sleepers}

  @own_options [
    name: [
      required: true,
      type: {:custom, __MODULE__, :validate_name},
      doc: "What its agents' names begin with, before a slash."
    ],
    idle: [
      type: :count,
      default: Kinds.default_idle(),
      doc: "The milliseconds without work after which one of its agents falls asleep."
    ],
    max_agents: [type: :count, doc: "How many agents it may have, awake or asleep."]
  ]

  @options @own_options ++ Keyword.drop(Spec.options(), Keyword.keys(@own_options))

  @list_options [
    limit: [type: :count, default: 1_000, doc: "About how many names to return, up to 1,000."],
    cursor: [type: :string, doc: "The cursor that came with the page before."],
    platform: Config.option()
  ]

  @moduledoc """
  A kind is one program for any number of durable agents, such as one for each cart or device.

      children = [
        Caxton.Runtime,
        {Caxton.Platform, store: store},
        {Caxton.Agent.Kind, name: "cart", path: "cart.js", idle: 60_000}
      ]

      Caxton.Agent.ask("cart/42", content: %{add: "sku-1"})

  The agent `"cart/42"` starts on its first message, leaves memory when it is idle, and wakes when it
  has work. See [Kinds and sleep](kinds.md).

  ## Options

  A kind takes the start options of `Caxton.Agent`, and these:

  #{Options.docs(@own_options)}
  """

  use GenServer

  @typedoc "A kind, on the default platform or on another."
  @type name :: String.t() | {platform :: atom(), String.t()}

  @doc "Declares a kind in a supervision tree, after its runtime and its platform."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    %{name: name, platform: platform} = Options.complete!(expand!(opts), @options)
    id = if platform == Config.default_name(), do: name, else: {platform, name}
    %{id: {__MODULE__, id}, start: {__MODULE__, :start_link, [opts]}}
  end

  @doc "Starts a kind linked to the caller. When it ends, its agents on this node fall asleep."
  @spec start_link(keyword()) :: {:ok, pid()} | {:error, Caxton.Agent.start_error()}
  def start_link(opts) do
    with {:ok, _opts, kind} <- build(opts), :ok <- check_undeclared(kind.spec) do
      GenServer.start_link(__MODULE__, {kind, Processes.callers()})
    end
  end

  @doc """
  Keeps a kind in the platform's store, so that every node has it from now on and after a restart.

  Deploying a kind again replaces its code and its options, but cannot change its tenant.
  """
  @spec deploy(keyword()) :: :ok | {:error, Caxton.Agent.start_error()}
  def deploy(opts) do
    with {:ok, opts, %{spec: spec}} <- build(opts),
         :ok <- check_undeclared(spec),
         :ok <- check_same_tenant(spec),
         opts = [module: spec.module] ++ Keyword.drop(opts, [:source, :path, :module, :platform]),
         :ok <- Durable.Kinds.put(spec.platform, Spec.name(spec), opts),
         :ok <- Durable.Kinds.forget_count(spec.platform, Spec.name(spec)) do
      reload_everywhere(Config.get(spec.platform), Spec.name(spec))
    end
  end

  @doc """
  Returns a page of the names of a kind's agents, awake or asleep, and the cursor of the next page.

  The cursor is `nil` after the last page. A page before that may be short or empty.

  #{Options.docs(@list_options)}
  """
  @spec list(name(), keyword()) ::
          {:ok, {[String.t()], String.t() | nil}} | {:error, Exception.t()}
  def list(name, opts \\ [])
  def list({platform, name}, opts), do: list(name, [{:platform, platform} | opts])

  def list(name, opts) do
    name = Options.cast!(:name, name, {:custom, __MODULE__, :validate_name})
    opts = Options.complete!(Enum.reject(opts, &(&1 == {:cursor, nil})), @list_options)

    with {:ok, platform} <- Config.running(opts.platform) do
      Durable.Kinds.list(platform.name, name, opts.cursor, min(opts.limit, 1_000))
    end
  end

  @doc """
  Erases all of a kind's agents, as `Caxton.Agent.stop/2` does with `erase: true`.

  A deployed kind is removed too. A declared one stays, and its agents start anew.
  """
  @spec erase(name()) :: :ok | {:error, Exception.t()}
  def erase({platform_name, name}) do
    name = Options.cast!(:name, name, {:custom, __MODULE__, :validate_name})

    # The agents go first, so that a kind whose erasing fails midway is there to be erased again.
    with {:ok, platform} <- Config.running(platform_name),
         :ok <- erase_agents(platform, name, nil),
         :ok <- Durable.Kinds.delete(platform_name, name),
         :ok <- reload_everywhere(platform, name),
         :ok <- erase_agents(platform, name, nil) do
      Durable.Kinds.forget_count(platform_name, name)
    end
  end

  def erase(name), do: erase({Config.default_name(), name})

  @doc false
  @spec validate_name(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_name(name) do
    with {:ok, name} <- Names.validate(name) do
      if byte_size(name) > 200 or String.contains?(name, "/"),
        do: {:error, "a name of at most 200 bytes, with no slash"},
        else: {:ok, name}
    end
  end

  @impl true
  def init({%{spec: spec} = kind, callers}) do
    Process.flag(:trap_exit, true)
    {platform, name} = {Config.get(spec.platform), Spec.name(spec)}
    Processes.label({:caxton_kind, platform.name, name})
    Processes.put_callers(callers)
    # The membership keeps the platform's tables while the platform restarts.
    Groups.join(platform, {:kind, name}, self(), name)
    # A store that is down must not hold up the boot, and the count is then left as it is.
    Bounded.run(fn -> Durable.Kinds.forget_count(platform.name, name) end, 250)
    Kinds.install(platform, name, %{kind | pid: self()})
    {:ok, {platform, name}, :hibernate}
  end

  @impl true
  def terminate(_reason, {platform, name}) do
    Config.unless_stopped(platform, fn ->
      Kinds.uninstall(platform, name)
      Groups.leave(platform, {:kind, name}, self())
    end)
  end

  defp expand!(opts) do
    case Manifest.expand(opts) do
      {:ok, expanded} -> expanded
      {:error, error} -> raise error
    end
  end

  defp build(opts) do
    with {:ok, opts} <- Manifest.expand(opts),
         _checked = Options.validate!(opts, @options),
         {:ok, kind} <- Kinds.build(opts) do
      {:ok, opts, kind}
    end
  end

  defp check_undeclared(spec) do
    case Sleepers.kind(Config.get(spec.platform), Spec.name(spec)) do
      %{pid: pid} when pid != nil ->
        if Process.alive?(pid), do: {:error, {:already_started, pid}}, else: :ok

      _deployed_or_none ->
        :ok
    end
  end

  defp check_same_tenant(%Spec{entry: entry(name: name, tenant: tenant)} = spec) do
    with {:ok, old} <- Durable.Kinds.options(spec.platform, name) do
      if old == nil or Options.cast!(:tenant, old[:tenant], :tenant) == tenant,
        do: :ok,
        else: {:error, %StoreError{reason: :invalid, detail: "that kind is another tenant's"}}
    end
  end

  defp reload_everywhere(platform, name) do
    [here | _peers] = Peers.everywhere(platform, Kinds, :reload, [platform.name, name])
    here
  end

  defp erase_agents(platform, kind, cursor) do
    erase = &Client.stop({platform.name, &1}, %{drain: false, timeout: 0, erase: true})

    with {:ok, {names, next}} <- Durable.Kinds.list(platform.name, kind, cursor, 100),
         :ok <-
           UntilError.each(Bounded.map(names, erase, :infinity), fn {:ok, result} -> result end) do
      if next, do: erase_agents(platform, kind, next), else: :ok
    end
  end
end
