defmodule Caxton.Agent.Host do
  @moduledoc false
  # Serves the host calls that a guest awaits during a turn. Each runs in a process of its own.

  import Caxton.HTTP.Fetch, only: [is_fetch: 1]
  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message, Native, Options, Protocols, Store, Telemetry}
  alias Caxton.Agent.{Job, Spec}
  alias Caxton.Durable.{Journal, StoreQuota, StoreUsage}
  alias Caxton.HTTP.Fetch
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.{Audit, Config, Peers}
  alias Caxton.Platform.Delivery.{Address, Ask, Mailbox}
  alias Caxton.Platform.Registry.Capabilities
  alias Caxton.Sandbox.{HostCalls, Tools}

  @doc "Returns the function that serves the host calls of one turn."
  @spec server(Spec.t(), Job.t(), Journal.t() | nil) :: HostCalls.serve()
  def server(spec, job, journal) do
    turn_id = turn_id(job, journal && journal.head)
    fetch = fetch_grant(spec)

    fn
      request, host_call when is_fetch(request) -> serve_fetch(spec, fetch, request, host_call)
      request, host_call -> serve(spec, turn_id, request, host_call)
    end
  end

  defp fetch_grant(%Spec{caps: %{fetch: nil}}), do: nil

  defp fetch_grant(%Spec{entry: entry(name: name, tenant: tenant)} = spec) do
    Fetch.grant(Config.get(spec.platform).fetch[spec.caps.fetch], name, tenant)
  end

  defp serve_fetch(spec, grant, request, host_call) do
    reply = Fetch.serve(grant, request, host_call)

    if match?({:error, :unauthorized, _message}, reply) do
      Audit.refused(Config.get(spec.platform), spec.entry, %{reason: :unauthorized, tool: "fetch"})
    end

    reply
  end

  # This is the same when a durable agent's turn is repeated, and different for every other turn of
  # any agent. A timer that was due under format 1 may have been tried with that format's id.
  defp turn_id({:mail, envelope}, _head), do: envelope.head.id

  defp turn_id({:timer, name, due}, %{format_1_until: until})
       when is_integer(until) and due <= until do
    "#{due} #{name}"
  end

  defp turn_id({:timer, name, due}, %{stream: stream}), do: "#{stream} #{due} #{name}"
  defp turn_id({:task, id, _input}, _head), do: "task #{id}"
  defp turn_id({:event, :init}, %{stream: stream}), do: "#{stream} init"
  defp turn_id(_never_repeated, _head), do: Native.uuid()

  defp serve(spec, turn_id, request, host_call) do
    if spec.durable? and List.first(request) not in ["tool", "store"] do
      Mailbox.note_ask(spec.entry)
    end

    key = idempotency_key([Spec.name(spec), turn_id, Map.get(host_call, :step, host_call.id)])

    case handle(Config.get(spec.platform), spec, request, Map.put(host_call, :key, key)) do
      {:error, %DeliveryError{} = error} -> {:error, error.reason, Exception.message(error)}
      {:error, why} -> {:error, :invalid_message, "invalid_message: #{why}"}
      answer -> answer
    end
  rescue
    # The checks of a guest's options raise.
    error in ArgumentError -> {:error, :invalid_message, "invalid_message: #{error.message}"}
  end

  defp idempotency_key(parts) do
    <<key::binary-16, _rest::binary>> = :crypto.hash(:sha256, Enum.join(parts, "\n"))
    Base.encode16(key, case: :lower)
  end

  defp handle(platform, spec, ["tool" | _] = request, host_call) do
    entry(name: name, tenant: tenant) = spec.entry
    caller = %{agent: name, tenant: tenant, idempotency_key: host_call.key}
    host_call = Map.put(host_call, :secret_read, &Audit.secret_read(platform, spec.entry, &1, &2))
    reply = Tools.serve(Map.take(platform.tools, spec.tools), request, host_call, caller)

    if match?({:error, :unauthorized, _message}, reply) do
      tool = if Fields.label?(Enum.at(request, 1), 255), do: Enum.at(request, 1)
      Audit.refused(platform, spec.entry, %{reason: :unauthorized, tool: tool})
    end

    reply
  end

  defp handle(platform, spec, ["store" | request], _host_call) do
    entry(name: name, tenant: tenant) = spec.entry
    Store.Binaries.work_for(tenant)
    prefix = Store.Guests.prefix(tenant, name)
    meter = &meter_store(platform, spec.entry, prefix, request, &1)
    Store.Guests.serve(platform.name, prefix, request, spec.caps.max_input, meter)
  end

  defp handle(platform, spec, ["ask", to, fields, opts], host_call) do
    opts = Options.from_guest!(opts, timeout: [type: :timeout, default: 5_000])
    opts = Map.put(opts, :sent, host_call.started)

    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         message = %{message | params: Map.merge(message.params, params(spec, host_call))},
         {:ok, reply} <- Ask.ask(platform, spec.entry, addresses, message, opts) do
      {:ok, Guest.fields(reply)}
    end
  end

  defp handle(platform, spec, ["find", capability], _host_call) when is_binary(capability) do
    providers = Capabilities.providers(platform, spec.entry, capability)
    {:ok, Enum.map(providers, &entry(&1, :name))}
  end

  defp handle(_platform, _spec, ["find", _other], _host_call) do
    {:error, "ctx.find takes a capability's name"}
  end

  defp handle(platform, spec, ["search", query], _host_call) do
    Capabilities.search(platform, spec.entry, query)
  end

  defp handle(_platform, %Spec{mobility: []}, ["nodes"], _host_call) do
    {:error, :unauthorized, "unauthorized: the agent was granted no :mobility"}
  end

  defp handle(platform, _spec, ["nodes"], _host_call) do
    {:ok, Enum.uniq([node() | Peers.hosts(platform)])}
  end

  defp handle(platform, spec, request, host_call) do
    host_call = Map.put(host_call, :params, params(spec, host_call))
    Protocols.Guests.serve(platform, spec.entry, request, host_call)
  end

  defp meter_store(platform, agent, prefix, request, run) do
    changes =
      if StoreQuota.counted?(platform, agent),
        do: Store.Guests.changes(prefix, request),
        else: %{}

    with {:ok, old_bytes} <- StoreUsage.size_of(platform.name, Map.keys(changes)) do
      result = StoreQuota.write(platform, agent, Enum.sum(Map.values(changes)) - old_bytes, run)

      if match?({:error, %{reason: :quota_exceeded}}, result),
        do: StoreQuota.report(platform, agent)

      result
    end
  end

  # The params that the host adds to a message which a guest sends in the middle of its turn.
  defp params(spec, host_call) do
    params = if spec.durable?, do: %{"idempotency_key" => host_call.key}, else: %{}

    case Telemetry.traceparent() do
      nil -> params
      traceparent -> Map.put(params, "traceparent", traceparent)
    end
  end
end
