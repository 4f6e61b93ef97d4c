defmodule Caxton.Web.Agents do
  @moduledoc false
  # The routes that read and stop agents. One of another tenant is not found.

  import Caxton.Platform.Registry.Entry
  import Kernel, except: [inspect: 1]

  alias Caxton.{Agent, History, Options}
  alias Caxton.Durable.Records
  alias Caxton.Message.Fields
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.{Identity, Operations, Routes, Stats}

  @spec list(Routes.call()) :: Routes.result()
  def list(%{settings: %{platform: name}, request: request} = call) do
    {limit, from} = {Operations.limit!(request, 1_000), request.query["after"] || ""}

    found =
      Peers.everywhere(Config.get(name), Stats, :agents, [
        name,
        call.identity.tenant,
        from,
        limit + 1
      ])

    {page, more} =
      found
      |> Enum.concat()
      |> Enum.sort_by(& &1.name)
      |> Enum.dedup_by(& &1.name)
      |> Enum.split(limit)

    {200, %{agents: page, next: if(more != [], do: List.last(page).name)}}
  end

  @spec inspect(Routes.call()) :: Routes.result()
  def inspect(call) do
    with {:ok, agent} <- find(call),
         {:ok, info} <- Agent.info(agent),
         do: {200, Map.delete(info, :pid)}
  end

  @spec stop(Routes.call()) :: Routes.result()
  def stop(call) do
    erase? = call.request.query["erase"] == "true"

    with {:ok, agent} <-
           if(erase? and stored?(call),
             do: {:ok, {call.settings.platform, call.id}},
             else: guest(call)
           ),
         :ok <- Agent.stop(agent, erase: erase?),
         do: {200, %{name: call.id, status: :stopped}}
  end

  @spec migrate(Routes.call()) :: Routes.result()
  def migrate(call) do
    opts =
      Options.from_guest!(call.body,
        node: [required: true, type: :string],
        force: [type: :boolean, default: false]
      )

    with {:ok, agent} <- guest(call),
         {:ok, node} <- Peers.named(Config.get(call.settings.platform), opts.node),
         :ok <- Agent.migrate(agent, node, force: opts.force),
         do: {200, %{name: call.id, node: node}}
  end

  @spec logs(Routes.call()) :: Routes.result()
  def logs(call) do
    since =
      for text <- List.wrap(call.request.query["since"]) do
        with {:ok, moment} <- Fields.moment(text) do
          {:since, moment}
        else
          _ -> raise ArgumentError, "since must be an ISO 8601 time"
        end
      end

    remembered(call, :logs, &History.logs(call.id, since ++ &1))
  end

  @spec failures(Routes.call()) :: Routes.result()
  def failures(call), do: remembered(call, :failures, &History.failures(call.id, &1))

  @doc "The host's own processes are not for the API to change."
  @spec guest(Routes.call()) :: {:ok, Agent.name()} | Routes.result()
  def guest(call) do
    with {:ok, agent} <- find(call) do
      if match?(entry(mailbox: nil), lookup(call)) do
        {:error, {409, :not_a_guest, "that is a process of the app, and not a guest"}}
      else
        {:ok, agent}
      end
    end
  end

  # A durable agent that is not running.
  defp stored?(%{settings: %{platform: platform}, id: name} = call) do
    with {:ok, _name} <- Names.validate(name),
         nil <- Names.lookup(Config.get(platform), name),
         {:ok, {%{"tenant" => tenant}, _version}} <-
           Records.read(platform, Records.key(name, "owner")) do
      Identity.sees?(call.identity, tenant)
    else
      _ -> false
    end
  end

  # What an agent left outlives it for a while.
  defp remembered(call, key, read) do
    with {:ok, opts} <- Operations.history(call),
         found = read.(opts),
         {:ok, _agent} <- if(found == [], do: find(call), else: {:ok, nil}),
         do: {200, %{key => found}}
  end

  defp find(call) do
    if lookup(call) do
      {:ok, {call.settings.platform, call.id}}
    else
      {:error, {404, :unknown_agent, "no agent is called #{Options.show(call.id)}"}}
    end
  end

  @spec lookup(Routes.call()) :: Entry.t() | nil
  defp lookup(%{id: name} = call) do
    with false <- Names.anonymous?(name),
         entry(name: ^name, door: door) = entry when is_boolean(door) <-
           Names.lookup(Config.get(call.settings.platform), name),
         true <- Identity.sees?(call.identity, entry(entry, :tenant)) do
      entry
    else
      _ -> nil
    end
  end
end
