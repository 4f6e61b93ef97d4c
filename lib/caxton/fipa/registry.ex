defmodule Caxton.FIPA.Registry do
  @moduledoc false
  # What `df` and `ams` know: our exported agents, and what peers' agents have registered.
  #
  # The directory ties each capability to a process. So a registration with `df` has a holder
  # process, and its services are capabilities for as long as the holder lives.
  #
  # The process that calls `change/6` owns the holders and the lease timers. When a lease ends, it
  # gets `{:timeout, timer, {:lease, key}}`, and calls `expire/4`.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Processes
  alias Caxton.FIPA.{Descriptions, Gateway, Link}
  alias Caxton.Platform.{Advertisements, Config, Janitor, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups, Names}

  @typedoc "The service is `df` or `ams`."
  @type key :: {service :: String.t(), agent :: String.t()}

  @type registration :: %{
          description: map(),
          peer: Link.peer(),
          holder: pid() | nil,
          lease: reference() | nil
        }

  @type t :: %{optional(key()) => registration()}

  @max_registrations 10_000
  @max_services 100
  @max_bytes 16 * 1024
  @longest_timer 2 ** 32 - 1

  @doc """
  Applies `register`, `modify` or `deregister`, and returns the agent's name as well. An error is
  the name of a FIPA exception.
  """
  @spec change(t(), Link.t(), Link.peer(), String.t(), String.t(), term()) ::
          {:ok, t(), String.t()} | {:error, String.t()}
  def change(registry, link, peer, service, verb, description) do
    with {:ok, name} <- agent_name(link, peer, description),
         :ok <- check_verb(registry, verb, {service, name}),
         {:ok, registry} <- perform(registry, link, peer, verb, {service, name}, description) do
      {:ok, registry, name}
    end
  end

  @doc "Removes a registration whose lease has ended, unless it has been replaced since."
  @spec expire(t(), Link.t(), key(), reference()) :: {:ok, t()} | :stale
  def expire(registry, link, key, timer) do
    case registry do
      %{^key => %{lease: ^timer}} -> {:ok, remove(registry, link, key)}
      _replaced -> :stale
    end
  end

  @doc "Returns the descriptions that a peer may see: all of them, or those of the named agent."
  @spec descriptions(t(), Link.t(), Link.peer(), String.t(), String.t() | :all) :: [map()]
  def descriptions(registry, link, peer, service, :all) do
    agents =
      link.platform |> Config.get() |> Names.all_agents() |> Enum.sort_by(&entry(&1, :name))

    describe_own(link, service, exported_to(agents, peer)) ++
      describe_services(link, service) ++ registered(Enum.sort(registry), peer, service)
  end

  def descriptions(registry, link, peer, service, name) do
    agents = link.platform |> Config.get() |> Names.lookup(name) |> List.wrap()

    describe_own(link, service, exported_to(agents, peer)) ++
      registered(Map.take(registry, [{service, name}]), peer, service)
  end

  ## Changes

  # A peer may register only its own agents.
  defp agent_name(link, peer, %{"name" => %{"name" => name}}) when is_binary(name) do
    case Link.locate(link, name) do
      {:peer, ^peer, name} -> {:ok, name}
      _elsewhere -> {:error, "unauthorised"}
    end
  end

  defp agent_name(_link, _peer, _description), do: {:error, "missing-parameter"}

  defp check_verb(registry, "register", key) do
    cond do
      is_map_key(registry, key) -> {:error, "already-registered"}
      map_size(registry) >= @max_registrations -> {:error, "unwilling-to-perform"}
      true -> :ok
    end
  end

  defp check_verb(registry, _verb, key) when is_map_key(registry, key), do: :ok
  defp check_verb(_registry, _verb, _key), do: {:error, "not-registered"}

  defp perform(registry, link, _peer, "deregister", key, _description),
    do: {:ok, remove(registry, link, key)}

  defp perform(registry, link, peer, _register_or_modify, {service, name} = key, description) do
    capabilities = if service == "df", do: Descriptions.capabilities(description), else: []

    if acceptable?(description, capabilities) do
      registry = remove(registry, link, key)

      registration = %{
        description: description,
        peer: peer,
        holder: advertise(link, Link.sender(peer, name), capabilities),
        lease: start_lease(key, description)
      }

      {:ok, Map.put(registry, key, registration)}
    else
      {:error, "unwilling-to-perform"}
    end
  end

  defp acceptable?(description, capabilities) do
    :erlang.external_size(description) <= @max_bytes and length(capabilities) <= @max_services and
      Enum.all?(capabilities, &match?({:ok, _capability}, Capabilities.validate(&1)))
  end

  defp remove(registry, link, key) do
    case Map.pop(registry, key) do
      {nil, registry} ->
        registry

      {registration, registry} ->
        if registration.lease, do: Process.cancel_timer(registration.lease)
        if registration.holder, do: withdraw(link, registration.holder)
        registry
    end
  end

  defp advertise(_link, _agent, []), do: nil

  defp advertise(link, entry(name: name) = agent, capabilities) do
    platform = Config.get(link.platform)
    owner = self()
    holder = spawn(fn -> hold(owner, name) end)

    Enum.each(capabilities, &Advertisements.advertise(platform, entry(agent, pid: holder), &1))
    Peers.sync(platform)
    holder
  end

  defp hold(owner, name) do
    Processes.label({:caxton_fipa_registration, name})
    monitor = Process.monitor(owner)

    receive do
      :stop -> :ok
      {:DOWN, ^monitor, :process, _owner, _reason} -> :ok
    end
  end

  defp withdraw(link, holder) do
    Janitor.forget(Config.get(link.platform), holder)
    send(holder, :stop)
  end

  defp start_lease(key, %{"lease-time" => %{"@date" => iso}}) do
    {:ok, expiry, 0} = DateTime.from_iso8601(iso)
    left = max(DateTime.diff(expiry, DateTime.utc_now(), :millisecond), 0)
    if left <= @longest_timer, do: :erlang.start_timer(left, self(), {:lease, key})
  end

  defp start_lease(_key, _description), do: nil

  ## Descriptions

  defp exported_to(agents, peer) do
    viewer = Link.sender(peer, "")
    Enum.filter(agents, &(Gateway.kind(&1) == :exported and Entry.sees?(viewer, &1)))
  end

  defp registered(registrations, peer, service) do
    for {{^service, _name}, registration} <- registrations,
        registration.peer.tenant == peer.tenant do
      registration.description
    end
  end

  defp describe_own(_link, _service, []), do: []

  defp describe_own(link, "ams", agents) do
    for entry(name: name) = agent <- agents do
      state = if Mailbox.status(agent) == :suspended, do: "suspended", else: "active"
      ams_description(link, name, state)
    end
  end

  defp describe_own(link, "df", agents) do
    offered = services_by_agent(Config.get(link.platform))

    for entry(name: name) <- agents, is_map_key(offered, name) do
      %{
        "@type" => "df-agent-description",
        "name" => Link.frame(link, name),
        "services" => Enum.uniq(offered[name])
      }
    end
  end

  defp describe_services(link, "ams"),
    do: Enum.map(["ams", "df"], &ams_description(link, &1, "active"))

  defp describe_services(_link, "df"), do: []

  defp ams_description(link, name, state) do
    %{
      "@type" => "ams-agent-description",
      "name" => Link.frame(link, name),
      "ownership" => "NONE",
      "state" => state
    }
  end

  defp services_by_agent(platform) do
    platform
    |> Groups.members({:capability, :_})
    |> Enum.group_by(
      fn {_pid, name, _data} -> name end,
      fn {_pid, _name, {_tenant, capability}} -> Descriptions.service(capability) end
    )
  end
end
