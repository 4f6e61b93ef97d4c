defmodule Caxton.Agent.Host do
  @moduledoc false
  # Serves what a guest awaits during a turn. Each request runs in a process of its own.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message, Options, Protocols, Store}
  alias Caxton.Agent.Spec
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Address, Ask, Mailbox}
  alias Caxton.Platform.Registry.Capabilities
  alias Caxton.Sandbox.{HostCalls, Tools}

  @doc "`turn` is anything that is the same when the turn is repeated, and different for every other turn."
  @spec serve(Spec.t(), term(), list(), HostCalls.job()) ::
          {:ok, term()} | {:error, atom(), String.t()}
  def serve(spec, turn, request, job) do
    key =
      Base.encode16(
        binary_part(
          :crypto.hash(:sha256, Enum.join([Spec.name(spec), turn, job.id], "\n")),
          0,
          16
        ),
        case: :lower
      )

    if spec.durable && List.first(request) not in ["tool", "store"],
      do: Mailbox.note_ask(spec.entry)

    case request(Config.get(spec.platform), spec, request, Map.put(job, :key, key)) do
      {:error, %DeliveryError{} = error} -> {:error, error.reason, Exception.message(error)}
      {:error, why} -> {:error, :invalid_message, "invalid_message: #{why}"}
      answer -> answer
    end
  rescue
    error in ArgumentError -> {:error, :invalid_message, "invalid_message: #{error.message}"}
  end

  defp request(
         platform,
         %{entry: entry(name: name, tenant: tenant)} = spec,
         ["tool" | _] = request,
         job
       ) do
    Tools.serve(Map.take(platform.tools, spec.tools), request, job, %{
      agent: name,
      tenant: tenant,
      idempotency_key: job.key
    })
  end

  # One at a time, so that a read sees the write before it.
  defp request(
         platform,
         %{entry: entry(name: name, tenant: tenant)} = spec,
         ["store" | request],
         _job
       ),
       do:
         Store.Guests.serve(
           platform.name,
           Store.Guests.prefix(tenant, name),
           request,
           spec.caps.max_input
         )

  defp request(platform, spec, ["ask", to, fields, opts], job) do
    opts = Options.from_guest!(opts, timeout: [type: :timeout, default: 5_000])

    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         message = %{message | params: Map.merge(message.params, params(spec, job))},
         {:ok, reply} <-
           Ask.ask(platform, spec.entry, addresses, message, Map.put(opts, :sent, job.started)) do
      {:ok, Guest.fields(reply)}
    end
  end

  defp request(platform, spec, ["find", capability], _job) do
    if is_binary(capability),
      do:
        {:ok,
         for(
           entry(name: name) <- Capabilities.providers(platform, spec.entry, capability),
           do: name
         )},
      else: {:error, "ctx.find takes a capability's name"}
  end

  defp request(_platform, %{mobility: []}, ["nodes"], _job),
    do: {:error, :unauthorized, "unauthorized: the agent was granted no :mobility"}

  defp request(platform, _spec, ["nodes"], _job),
    do: {:ok, Enum.uniq([node() | Peers.hosts(platform)])}

  defp request(platform, spec, ["search", query], _job),
    do: Capabilities.search(platform, spec.entry, query)

  defp request(platform, spec, request, job),
    do:
      Protocols.Guests.serve(
        platform,
        spec.entry,
        request,
        Map.put(job, :params, params(spec, job))
      )

  defp params(spec, job) do
    Map.filter(
      %{
        "idempotency_key" => spec.durable && job.key,
        "traceparent" => Caxton.Telemetry.traceparent()
      },
      &elem(&1, 1)
    )
  end
end
