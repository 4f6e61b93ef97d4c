defmodule Caxton.FIPA.Registry do
  @moduledoc false
  # What `df` and `ams` know: our exported agents, and what peers' agents have registered. A registration with `df` has a
  # process, whose services are capabilities in the directory for as long as it lives.

  import Caxton.Platform.Registry.Entry

  alias Caxton.FIPA.{Descriptions, Link}
  alias Caxton.Platform.{Config, Janitor, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups, Names}

  @typedoc "By the service, `df` or `ams`, and the agent's name."
  @type t :: %{
          optional({String.t(), String.t()}) => %{
            description: map(),
            peer: Link.peer(),
            holder: pid() | nil
          }
        }

  @max_registrations 10_000
  @max_services 100
  @max_bytes 16 * 1024

  @doc "An error is the name of a FIPA exception."
  @spec change(t(), Link.t(), Link.peer(), String.t(), String.t(), term()) ::
          {:ok, t(), String.t()} | {:error, String.t()}
  def change(registry, link, peer, service, verb, %{"name" => %{"name" => name}} = description)
      when is_binary(name) do
    with {:peer, ^peer, name} <- Link.place(link, name),
         :ok <- allowed(registry, verb, {service, name}),
         {:ok, capabilities} <- offered(service, verb, description) do
      registry = remove(registry, link, {service, name})

      holder =
        if capabilities != [],
          do: hold(Config.get(link.platform), Link.sender(peer, name), capabilities)

      {:ok,
       if(verb == "deregister",
         do: registry,
         else:
           Map.put(registry, {service, name}, %{
             description: description,
             peer: peer,
             holder: holder
           })
       ), name}
    else
      {:error, exception} -> {:error, exception}
      _not_its_own -> {:error, "unauthorised"}
    end
  end

  def change(_registry, _link, _peer, _service, _verb, _description),
    do: {:error, "missing-parameter"}

  @spec remove(t(), Link.t(), {String.t(), String.t()}) :: t()
  def remove(registry, link, key) do
    with %{holder: holder} when holder != nil <- registry[key] do
      Janitor.forget(Config.get(link.platform), holder)
      send(holder, :end)
    end

    Map.delete(registry, key)
  end

  @doc "All that a peer may see, or with a name that agent's alone."
  @spec descriptions(t(), Link.t(), Link.peer(), String.t(), String.t() | nil) :: [map()]
  def descriptions(registry, link, peer, service, name \\ nil) do
    platform = Config.get(link.platform)

    entries =
      if name, do: List.wrap(Names.lookup(platform, name)), else: Enum.sort(Names.all(platform))

    exported =
      for entry(door: true) = entry <- entries,
          Entry.sees?(Link.sender(peer, ""), entry),
          do: entry

    registered = if name, do: Map.take(registry, [{service, name}]), else: Enum.sort(registry)

    own(link, service, exported, name) ++
      for(
        {{^service, _name}, each} <- registered,
        each.peer.tenant == peer.tenant,
        do: each.description
      )
  end

  defp own(link, "ams", exported, only) do
    states =
      for entry(name: name) = entry <- exported,
          do: {name, if(Mailbox.status(entry) == :suspended, do: "suspended", else: "active")}

    for {name, state} <- states ++ if(only, do: [], else: [{"ams", "active"}, {"df", "active"}]) do
      %{
        "@type" => "ams-agent-description",
        "name" => Link.frame(link, name),
        "ownership" => "NONE",
        "state" => state
      }
    end
  end

  defp own(link, "df", exported, _only) do
    rows =
      if exported == [],
        do: [],
        else: Groups.members(Config.get(link.platform), {:capability, :_})

    offered =
      Enum.group_by(rows, &elem(&1, 1), fn {_pid, _name, {_tenant, capability}} ->
        Descriptions.service(capability)
      end)

    for entry(name: name) <- exported,
        services = offered[name],
        do: %{
          "@type" => "df-agent-description",
          "name" => Link.frame(link, name),
          "services" => Enum.uniq(services)
        }
  end

  defp allowed(registry, "register", key) when is_map_key(registry, key),
    do: {:error, "already-registered"}

  defp allowed(registry, "register", _key),
    do:
      if(map_size(registry) < @max_registrations, do: :ok, else: {:error, "unwilling-to-perform"})

  defp allowed(registry, _verb, key),
    do: if(is_map_key(registry, key), do: :ok, else: {:error, "not-registered"})

  defp offered(_service, "deregister", _description), do: {:ok, []}

  defp offered(service, _verb, description) do
    capabilities = if service == "df", do: Descriptions.capabilities(description), else: []

    if :erlang.external_size(description) <= @max_bytes and length(capabilities) <= @max_services and
         Enum.all?(capabilities, &match?({:ok, _}, Capabilities.validate(&1))),
       do: {:ok, capabilities},
       else: {:error, "unwilling-to-perform"}
  end

  defp hold(platform, agent, capabilities) do
    owner = self()

    holder =
      spawn(fn ->
        Process.monitor(owner)
        receive do: (_end_or_down -> :ok)
      end)

    Enum.each(capabilities, &Capabilities.advertise(platform, entry(agent, pid: holder), &1))
    Peers.sync(platform)
    holder
  end
end
