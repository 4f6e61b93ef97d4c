defmodule Caxton.HTTP.Fetch.Hop do
  @moduledoc false
  # One request of a guest's on the network: the checks of its URL and its addresses, and its sending.
  # A redirect is a new hop.

  alias Caxton.HTTP
  alias Caxton.HTTP.{Addresses, Proxy}
  alias Caxton.HTTP.Fetch.{Policy, Request}

  @doc "No hop has a deadline, because the call's own ends the process that makes it."
  @spec open(Policy.t(), Request.t(), String.t() | nil) :: {:ok, HTTP.head()} | Request.failure()
  def open(policy, %Request{url: url} = request, tenant) do
    cond do
      not Policy.allows?(policy, url) ->
        {:error, :unauthorized, "the guest may not fetch from #{origin(url)}"}

      policy.via != nil ->
        with :ok <- check_unresolved(policy, url), do: call_via(policy, request)

      true ->
        with {:ok, addresses} <- resolve(policy, url),
             do: connect(policy, request, addresses, tenant)
    end
  end

  @spec failure(HTTP.Error.t()) :: Request.failure()
  def failure(%HTTP.Error{reason: :invalid} = error),
    do: {:error, :invalid_request, error.message}

  def failure(error), do: {:error, error.reason, error.message}

  defp resolve(policy, url) do
    case look_up(policy, url.host) do
      {:ok, [_ | _] = addresses} ->
        if Enum.all?(addresses, &Policy.reaches?(policy, &1)),
          do: {:ok, addresses},
          else: not_public(url)

      _none ->
        {:error, :unreachable, "the name #{url.host} was not found"}
    end
  end

  defp look_up(policy, host) do
    case Addresses.parse(host) do
      {:ok, ip} -> {:ok, [ip]}
      {:error, :einval} -> (policy.resolver || (&HTTP.resolve/1)).(host)
    end
  end

  # The app's own client looks names up. What is plainly not public can still be refused here.
  defp check_unresolved(policy, url) do
    public? =
      case Addresses.parse(url.host) do
        {:ok, ip} -> Policy.reaches?(policy, ip)
        {:error, :einval} -> not String.ends_with?("." <> url.host, [".localhost", ".localhost."])
      end

    if public? or Policy.names?(policy, url), do: :ok, else: not_public(url)
  end

  # The address is left out, because it would show a guest the inside of the network.
  defp not_public(url),
    do: {:error, :unauthorized, "#{url.host} has an address that is not public"}

  defp connect(policy, %{url: url} = request, addresses, tenant) do
    route = %{
      addresses: Enum.sort(addresses),
      cacertfile: policy.cacertfile,
      decompress: true,
      proxy: Proxy.for_guest(url),
      tenant: tenant || ""
    }

    headers = headers(policy, request)
    # Some APIs refuse a request that does not name its client.
    named? = List.keymember?(headers, "user-agent", 0)
    headers = if named?, do: headers, else: [{"user-agent", "caxton_ex"} | headers]

    with {:error, error} <-
           HTTP.send_request(request.method, url, headers, request.body, route, :infinity) do
      failure(error)
    end
  end

  defp headers(policy, request) do
    added = Policy.headers(policy, request.url)
    Request.without(request.headers, for({name, _value} <- added, do: name)) ++ added
  end

  defp call_via(policy, request) do
    given = %{
      method: request.method,
      url: request.url.href,
      headers: headers(policy, request),
      body: request.body || ""
    }

    case policy.via.(given) do
      {:ok, %{status: status} = response} when status in 200..599 ->
        headers =
          for {name, values} <- Map.get(response, :headers, []), value <- List.wrap(values) do
            {String.downcase(to_string(name), :ascii), to_string(value)}
          end

        body = IO.iodata_to_binary(Map.get(response, :body) || "")
        {:ok, %{status: status, headers: headers, body: body, rest: nil}}

      # Any other reason may hold the request, with the host's headers.
      {:error, reason} ->
        why = if is_atom(reason) or is_binary(reason), do: ": #{reason}"
        {:error, :unreachable, "#{origin(request.url)} cannot be reached#{why}"}

      _other ->
        {:error, :unreachable, "the host's via: function did not give a response"}
    end
  end

  defp origin(url), do: URI.to_string(%URI{scheme: url.scheme, host: url.host, port: url.port})
end
