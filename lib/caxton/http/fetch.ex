defmodule Caxton.HTTP.Fetch do
  @moduledoc false
  # Serves a guest's `fetch`. The struct is one call's grant.
  #
  # The engine names each fetch by a handle, reads its body piece by piece, and can cancel it. Each of
  # those is a host call with a process of its own, so the call's keeper holds the body in between.
  # A guest of the agent ABI gives no handle, and gets the whole body at once.

  alias Caxton.{HTTP, Native, Telemetry}
  alias Caxton.Codec.Bytes
  alias Caxton.HTTP.Fetch.{Hop, Policy, Request}
  alias Caxton.Sandbox.HostCalls
  alias Caxton.Sandbox.HostCalls.Keeper

  @enforce_keys [:policy, :agent, :tenant, :requests]
  defstruct @enforce_keys

  @type t :: %__MODULE__{
          policy: Policy.t(),
          agent: String.t() | nil,
          tenant: String.t() | nil,
          requests: :atomics.atomics_ref()
        }

  # `bytes` has come and has not been given to the guest. `room` is how many more bytes may come.
  @typep body :: %{bytes: binary(), rest: HTTP.transfer() | nil, room: integer()}

  @piece 256 * 1024

  @doc "Whether a host call is one for this module."
  defguard is_fetch(request) when hd(request) in ["fetch", "fetchRead", "fetchCancel"]

  @spec grant(Policy.t() | nil, String.t() | nil, String.t() | nil) :: t() | nil
  def grant(nil, _agent, _tenant), do: nil

  def grant(policy, agent, tenant) do
    %__MODULE__{policy: policy, agent: agent, tenant: tenant, requests: :atomics.new(1, [])}
  end

  @spec serve(t() | nil, list(), HostCalls.job()) :: HostCalls.reply()
  def serve(grant, request, job) do
    with {:error, code, why} <- answer(grant, request, job), do: {:error, code, "#{code}: #{why}"}
  end

  defp answer(nil, _request, _job), do: {:error, :unauthorized, "the guest was not granted fetch"}

  defp answer(grant, ["fetch", fields], _job) do
    with {:ok, head, body} <- fetch(grant, fields), {:ok, bytes} <- read_all(grant, body) do
      whole = if String.valid?(bytes), do: %{body: bytes}, else: %{base64: Base.encode64(bytes)}
      {:ok, Map.merge(head, whole)}
    end
  end

  defp answer(grant, ["fetch", fields, handle], job) when is_integer(handle) do
    Keeper.put(job.keeper, handle, {:busy, self()})
    job.started.()

    case fetch(grant, fields) do
      {:ok, head, nil} -> forget({:ok, Map.merge(head, %{body: nil, done: true})}, job, handle)
      {:ok, head, body} -> {:ok, Map.merge(head, give_piece(body, job, handle))}
      failure -> forget(failure, job, handle)
    end
  end

  defp answer(grant, ["fetchRead", handle], job) when is_integer(handle) do
    held = Keeper.swap(job.keeper, handle, {:busy, self()})
    job.started.()

    case read_held(grant, held) do
      {:ok, body} -> {:ok, give_piece(body, job, handle)}
      failure -> forget(failure, job, handle)
    end
  end

  defp answer(_grant, ["fetchCancel", handle], job) do
    case Keeper.swap(job.keeper, handle, nil) do
      {:busy, worker} -> Process.exit(worker, :aborted)
      {:idle, body} -> HTTP.close(body.rest)
      nil -> :ok
    end

    {:ok, nil}
  end

  defp answer(_grant, _request, _job), do: {:error, :invalid_request, "fetch takes one object"}

  defp fetch(grant, fields) do
    with {:ok, request} <- Request.new(fields), do: follow(grant, request)
  end

  defp follow(grant, request) do
    with {:ok, head} <- hop(grant, request) do
      case Request.follow(request, head.status, head.headers) do
        :final ->
          respond(grant, request, head)

        redirect ->
          HTTP.close(head.rest)
          with {:ok, next} <- redirect, do: follow(grant, next)
      end
    end
  end

  defp hop(%{policy: policy, tenant: tenant} = grant, request) do
    metadata = %{
      agent: grant.agent,
      tenant: tenant,
      method: request.method,
      host: request.url.host
    }

    Telemetry.span(:fetch, metadata, &status_of/1, fn ->
      with :ok <- count_request(grant), {:ok, head} <- Hop.open(policy, request, tenant) do
        Native.count_usage(tenant, :fetches, 1)

        Native.count_usage(
          tenant,
          :fetch_bytes,
          byte_size(request.body || "") + byte_size(head.body)
        )

        {:ok, head}
      end
    end)
  end

  defp status_of({:ok, head}), do: %{status: head.status}
  defp status_of(_failure), do: %{status: nil}

  defp count_request(%{policy: %{max_requests: most}} = grant) do
    if :atomics.add_get(grant.requests, 1, 1) <= most do
      :ok
    else
      {:error, :too_many_requests, "a call may make #{most} requests"}
    end
  end

  defp respond(grant, request, %{status: status} = head) do
    fields = %{
      status: status,
      statusText: status_text(status),
      headers: for({name, value} <- head.headers, do: [name, text(value)]),
      url: request.url.href,
      redirected: request.redirects > 0
    }

    if request.method == "HEAD" or status in [204, 205, 304] do
      HTTP.close(head.rest)
      {:ok, fields, nil}
    else
      empty = %{bytes: "", rest: nil, room: grant.policy.max_response}
      with {:ok, body} <- add(grant, empty, head.body, head.rest), do: {:ok, fields, body}
    end
  end

  # OTP lacks some phrases or has old ones, and calls a status that it lacks an internal error.
  defp status_text(308), do: "Permanent Redirect"
  defp status_text(429), do: "Too Many Requests"
  defp status_text(404), do: "Not Found"
  defp status_text(500), do: "Internal Server Error"

  defp status_text(status) do
    phrase = to_string(:httpd_util.reason_phrase(status))
    if phrase == status_text(500), do: "", else: phrase
  end

  defp text(bytes) do
    if String.valid?(bytes), do: bytes, else: :unicode.characters_to_binary(bytes, :latin1)
  end

  ## The body

  @spec add(t(), body(), binary(), HTTP.transfer() | nil) :: {:ok, body()} | Request.failure()
  defp add(grant, %{room: room}, bytes, rest) when byte_size(bytes) > room do
    HTTP.close(rest)
    {:error, :response_too_large, "a response may have #{grant.policy.max_response} bytes"}
  end

  defp add(_grant, body, bytes, rest) do
    {:ok, %{bytes: body.bytes <> bytes, rest: rest, room: body.room - byte_size(bytes)}}
  end

  defp read_more(grant, body) do
    case HTTP.read(body.rest, :infinity) do
      {:ok, bytes, rest} ->
        Native.count_usage(grant.tenant, :fetch_bytes, byte_size(bytes))
        add(grant, body, bytes, rest)

      {:error, error} ->
        Hop.failure(error)
    end
  end

  defp read_all(_grant, nil), do: {:ok, ""}
  defp read_all(_grant, %{rest: nil} = body), do: {:ok, body.bytes}

  defp read_all(grant, body),
    do: with({:ok, body} <- read_more(grant, body), do: read_all(grant, body))

  defp read_held(grant, {:idle, %{bytes: ""} = body}), do: read_more(grant, body)
  defp read_held(_grant, {:idle, body}), do: {:ok, body}
  defp read_held(_grant, _none), do: {:error, :aborted, "the response is no longer open"}

  defp give_piece(body, job, handle) do
    size = min(byte_size(body.bytes), @piece)
    <<piece::binary-size(size), left::binary>> = body.bytes
    done? = left == "" and body.rest == nil
    Keeper.put(job.keeper, handle, if(not done?, do: {:idle, %{body | bytes: left}}))
    %{body: %Bytes{data: piece}, done: done?}
  end

  defp forget(reply, job, handle) do
    Keeper.put(job.keeper, handle, nil)
    reply
  end
end
