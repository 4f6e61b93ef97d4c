defmodule Caxton.Web.Handler do
  @moduledoc false
  # The HTTP API, for any server: who asks, whether they may, the action, and the audit log.

  require Logger

  alias Caxton.{Codec, Platform, Telemetry}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy

  alias Caxton.Web.{
    Auditor,
    Authentication,
    Dashboard,
    Deployment,
    Identity,
    Request,
    Response,
    Routes,
    Settings
  }

  @spec handle(atom(), Request.t()) :: Request.response()
  def handle(api, %{method: "GET", path: ["api", "v1", "health"]}),
    do: health(if(settings = Settings.get(api), do: settings.platform, else: Platform))

  # Some load balancers ask so.
  def handle(api, %{method: "HEAD", path: ["api", "v1", "health"]} = request),
    do: put_elem(handle(api, %{request | method: "GET"}), 2, "")

  def handle(api, request) do
    {settings, route} = {Settings.get(api), Routes.find(request.method, request.path)}

    if settings do
      {identity, result} = admit(settings, request, route)
      {response, audit} = respond(result, route)
      record(settings, request, route, identity, elem(response, 0), audit)
      response
    else
      elem(
        respond(
          {:error,
           {401, :unauthenticated,
            "credentials are needed, and no Caxton.API is running to check any"}},
          route
        ),
        0
      )
    end
  end

  defp health(platform) do
    with {:ok, _platform} <- Config.running(platform),
         %{status: status, draining: draining} = Platform.health(platform),
         false <- node() in draining do
      Response.json(200, %{status: status})
    else
      true -> Response.json(503, %{status: :draining})
      {:error, _stopped} -> Response.json(503, %{status: :stopped})
    end
  end

  defp admit(settings, request, route) do
    case Authentication.identify(settings, request) do
      {:ok, identity} ->
        {identity,
         with(
           :ok <- pace(settings, request, identity),
           do: serve(settings, request, route, identity)
         )}

      {:error, why} ->
        {nil,
         with(:ok <- pace(settings, request, nil), do: {:error, {401, :unauthenticated, why}})}
    end
  end

  defp pace(settings, request, identity) do
    if within?(settings, :requests, request, identity, settings.rate) do
      :ok
    else
      {:error, {429, :too_many_requests, "too many requests"}}
    end
  end

  defp within?(settings, what, request, identity, rate) do
    Policy.within_rate?(
      Config.get(settings.platform),
      {settings.name, what,
       if(identity, do: {identity.name, identity.tenant}, else: request.peer)},
      rate
    )
  end

  defp serve(_settings, _request, {:error, []}, _identity),
    do: {:error, {404, :not_found, "there is no such route"}}

  defp serve(_settings, _request, {:error, methods}, _identity),
    do: {:error, {405, :method_not_allowed, "this route takes #{Enum.join(methods, ", ")}"}}

  defp serve(settings, request, {:ok, route}, identity) do
    with true <-
           Identity.may?(identity, route.permission) ||
             {:error, {403, :forbidden, "this needs the permission #{route.permission}"}},
         true <-
           String.valid?(route.id || "") ||
             {:error, {400, :invalid_request, "the path is not UTF-8"}},
         {:ok, _platform} <- Config.running(settings.platform),
         {:ok, body} <-
           body(
             request,
             identity,
             if(route.module == Deployment, do: settings.max_deploy, else: settings.max_body)
           ) do
      Telemetry.put_traceparent(request.headers["traceparent"])

      apply(route.module, route.action, [
        %{settings: settings, identity: identity, request: request, id: route.id, body: body}
      ])
    end
  rescue
    error in ArgumentError ->
      {:error, error}

    error ->
      Logger.error(
        "Caxton: the API failed in #{route.action}: #{inspect(error.__struct__)}\n#{Exception.format_stacktrace(Enum.map(__STACKTRACE__, &without_arguments/1))}"
      )

      {:error, {500, :internal_error, "the server failed; its log says where"}}
  after
    Telemetry.put_traceparent(nil)
  end

  defp without_arguments({module, function, arguments, place}) when is_list(arguments),
    do: {module, function, length(arguments), place}

  defp without_arguments(frame), do: frame

  defp body(%{method: method}, _identity, _limit) when method in ["GET", "DELETE"], do: {:ok, %{}}

  defp body(request, identity, limit) do
    json? =
      String.starts_with?(
        String.downcase(request.headers["content-type"] || "", :ascii),
        "application/json"
      )

    body = with read when is_function(read) <- request.body, do: read.(limit)

    # Another site's page can make a browser post a form, and not JSON.
    if not json? and (identity.ambient? or match?({:parsed, form} when form != %{}, body)),
      do: {:error, {415, :unsupported_media_type, "the content-type must be application/json"}},
      else: parse(body, limit)
  end

  defp parse(body, limit) do
    case with(
           text when is_binary(text) <- body,
           do: if(byte_size(text) > limit, do: :too_large, else: json(text))
         ) do
      {:parsed, data} ->
        case Codec.encode(data, "body", 1, limit) do
          {:ok, _wire} -> object({:ok, data})
          {:error, %{kind: :input_too_large}} -> parse(:too_large, limit)
          error -> object(error)
        end

      :too_large ->
        {:error, {413, :too_large, "the body may have #{limit} bytes, and no more"}}

      read ->
        object(read)
    end
  end

  defp json(""), do: {:ok, %{}}
  defp json(text), do: Codec.from_json(String.replace_prefix(text, "\uFEFF", ""))

  defp object({:ok, %{} = body}), do: {:ok, body}

  defp object({:ok, _other}),
    do: {:error, {400, :invalid_request, "the body must be a JSON object"}}

  defp object({:error, error}),
    do: {:error, {400, :invalid_request, "the body is not JSON: #{error.message}"}}

  # The page has no data, and asks for a key.
  defp respond({:error, {401, _code, why}}, {:ok, %{action: :dashboard}}),
    do: {Dashboard.page(401), %{reason: why}}

  defp respond({:error, error}, _route) do
    {status, code, message} = Response.classify(error)
    reason = if status in [401, 403], do: message, else: code
    {Response.json(status, %{error: %{code: code, message: message}}), %{reason: reason}}
  end

  defp respond({:raw, response}, _route), do: {response, %{}}
  defp respond({status, data}, _route), do: {Response.json(status, data), %{}}
  defp respond({status, data, audit}, _route), do: {Response.json(status, data), audit}

  defp record(settings, request, route, identity, status, audit) do
    event =
      cond do
        status in [401, 403, 413, 415, 429] -> :refused
        status >= 400 -> :failed
        request.method == "GET" -> :granted
        true -> :changed
      end

    if event == :refused,
      do:
        Telemetry.refusal(settings.platform, :api, %{
          status: status,
          reason: audit[:reason],
          peer: request.peer
        })

    %{action: action, id: id} =
      with({:ok, route} <- route, do: route, else: (_none -> %{action: :unknown, id: nil}))

    # A flood must not rotate the log away.
    if audit[:reason] != :too_many_requests or
         within?(settings, :audit, request, identity, {1, 1_000}) do
      entry = %{
        event: event,
        status: status,
        action: action,
        agent: if(action != :conversation and Caxton.Message.Fields.label?(id, 255), do: id),
        peer: (is_tuple(request.peer) && "#{:inet.ntoa(request.peer)}") || nil,
        identity: identity && identity.name,
        tenant: identity && with(:host <- identity.tenant, do: "*")
      }

      Auditor.write(settings.name, Map.merge(entry, audit))
    end
  end
end
