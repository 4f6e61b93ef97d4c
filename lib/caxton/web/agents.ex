defmodule Caxton.Web.Agents do
  @moduledoc false
  # The actions that read, stop and move agents. An agent of another tenant is answered with 404.

  import Caxton.Platform.Registry.Entry
  import Kernel, except: [inspect: 1]

  alias Caxton.{Agent, History, Options}
  alias Caxton.Durable.Owner
  alias Caxton.Message.Fields
  alias Caxton.Platform.Peers
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers}
  alias Caxton.Web.{Call, Error, Identity, Response, Stats}

  @migrate_options [
    node: [required: true, type: :string],
    force: [type: :boolean, default: false]
  ]

  @spec list(Call.t()) :: Call.result()
  def list(call) do
    limit = Call.limit!(call, 1_000)
    # One more than the limit shows whether there is a next page.
    arguments = [call.platform.name, call.identity.tenant, call.query["after"] || "", limit + 1]

    {page, rest} =
      call.platform
      |> Peers.everywhere(Stats, :agents, arguments)
      |> Enum.concat()
      |> Enum.sort_by(& &1.name)
      |> Enum.dedup_by(& &1.name)
      |> Enum.split(limit)

    next = if rest != [], do: List.last(page).name
    {:ok, Response.json(200, %{agents: page, next: next})}
  end

  @spec inspect(Call.t()) :: Call.result()
  def inspect(call) do
    with {:ok, _entry} <- find(call),
         {:ok, info} <- Agent.info(address(call)) do
      {:ok, Response.json(200, Map.delete(info, :pid))}
    end
  end

  @spec stop(Call.t()) :: Call.result()
  def stop(call) do
    erase? = call.query["erase"] == "true"

    with {:ok, agent} <- find_to_stop(call, erase?),
         :ok <- Agent.stop(agent, erase: erase?) do
      {:ok, Response.json(200, %{name: call.id, status: :stopped})}
    end
  end

  @spec migrate(Call.t()) :: Call.result()
  def migrate(call) do
    opts = Options.from_guest!(call.body, @migrate_options)

    with {:ok, agent} <- find_guest(call),
         {:ok, node} <- Peers.named(call.platform, opts.node),
         :ok <- Agent.migrate(agent, node, force: opts.force) do
      {:ok, Response.json(200, %{name: call.id, node: node})}
    end
  end

  @spec logs(Call.t()) :: Call.result()
  def logs(call) do
    since = since!(call.query["since"])

    with {:ok, opts} <- Call.history_options(call) do
      respond_with_history(call, :logs, History.logs(call.id, since ++ opts))
    end
  end

  @spec failures(Call.t()) :: Call.result()
  def failures(call) do
    with {:ok, opts} <- Call.history_options(call) do
      respond_with_history(call, :failures, History.failures(call.id, opts))
    end
  end

  @doc "Finds the running or sleeping agent that the path names, if the caller may see it."
  @spec find(Call.t()) :: {:ok, Entry.t()} | {:error, Error.t()}
  def find(%Call{id: name} = call) do
    found = if not Names.anonymous?(name), do: Names.lookup(call.platform, name) || asleep(call)

    if agent_named?(found, name) and Identity.sees?(call.identity, entry(found, :tenant)) do
      {:ok, found}
    else
      {:error, Error.new(404, :unknown_agent, "no agent is called #{Options.show(name)}")}
    end
  end

  @doc "Says whether the store has a durable agent of the path's name that the caller may see."
  @spec stored?(Call.t()) :: Caxton.Store.result(boolean())
  def stored?(call) do
    with {:ok, owner} <- read_owner(call) do
      {:ok, owner != nil and Identity.sees?(call.identity, owner.tenant)}
    end
  end

  @doc "Finds the guest that the path names. The API may not change the app's own processes."
  @spec find_guest(Call.t()) :: {:ok, Agent.name()} | {:error, Error.t()}
  def find_guest(call) do
    with {:ok, entry} <- find(call) do
      case Stats.kind(entry) do
        :guest ->
          {:ok, address(call)}

        :process ->
          {:error, Error.new(409, :not_a_guest, "that is a process of the app, and not a guest")}
      end
    end
  end

  defp asleep(call) do
    with origin when origin != nil <- Sleepers.find(call.platform, call.id),
         {:ok, %{tenant: tenant}} <- read_owner(call) do
      entry(name: call.id, kind: :guest, tenant: tenant)
    else
      _none -> nil
    end
  end

  defp address(call), do: {call.platform.name, call.id}

  defp since!(nil), do: []

  defp since!(text) do
    case Fields.moment(text) do
      {:ok, moment} -> [since: moment]
      :error -> raise ArgumentError, "since must be an ISO 8601 time"
    end
  end

  # An agent's history outlives it for a while, so the agent has to exist only if there is none.
  defp respond_with_history(call, key, []) do
    with {:ok, _entry} <- find(call), do: {:ok, Response.json(200, %{key => []})}
  end

  defp respond_with_history(_call, key, items), do: {:ok, Response.json(200, %{key => items})}

  # What a durable agent stored can be erased after the agent has stopped.
  defp find_to_stop(call, erase?) do
    if erase? and name_free?(call) and stored?(call) == {:ok, true} do
      {:ok, address(call)}
    else
      find_guest(call)
    end
  end

  defp name_free?(call), do: Names.lookup(call.platform, call.id) == nil

  defp read_owner(call) do
    case Names.validate(call.id) do
      {:ok, name} -> Owner.read(call.platform.name, name)
      {:error, _not_a_name} -> {:ok, nil}
    end
  end

  # A lookup also resolves FIPA names, to a peer's gateway or to an agent with a shorter name.
  defp agent_named?(entry(name: name, kind: kind), name), do: is_agent(kind)
  defp agent_named?(_other, _name), do: false
end
