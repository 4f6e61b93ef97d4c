defmodule Caxton.Web.Handler do
  @moduledoc false
  # Answers a request to the HTTP API, whichever server took it. It identifies the caller, checks
  # the rate and the permission, runs the route's action, and writes the audit log.

  require Logger

  alias Caxton.{Audit, Platform, Telemetry}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.RateLimits

  alias Caxton.Web.{
    Authentication,
    Availability,
    Body,
    Call,
    Dashboard,
    Deployment,
    Error,
    Identity,
    Request,
    Response,
    Routes,
    Settings,
    Tenants
  }

  @enforce_keys [:settings, :platform, :request, :route]
  defstruct [:identity | @enforce_keys]

  @typedoc "One request in progress. `identity` is `nil` if the caller is not known."
  @type t :: %__MODULE__{
          settings: Settings.t(),
          platform: Config.t(),
          request: Request.t(),
          route: Routes.match(),
          identity: Identity.t() | nil
        }

  @health ["api", "v1", "health"]
  @refusals [401, 403, 413, 415, 429]

  @spec handle(atom(), Request.t()) :: Response.t()
  def handle(api, %Request{method: "GET", path: @health} = request), do: health(api, request)

  # Some load balancers check health with HEAD.
  def handle(api, %Request{method: "HEAD", path: @health} = request) do
    {status, headers, _body} = health(api, request)
    {status, headers, ""}
  end

  def handle(api, request) do
    route = Routes.find(request.method, request.path)

    case Settings.get(api) do
      nil ->
        message = "credentials are needed, and no Caxton.API is running to check any"
        error_response(Error.new(401, :unauthenticated, message), route)

      settings ->
        case Availability.if_running(settings.platform, &serve(settings, &1, request, route)) do
          {:ok, response} -> response
          {:error, stopped} -> error_response(Error.from_exception(stopped), route)
        end
    end
  end

  # Anybody may ask, so the answer has no names and no errors. The route `cluster` has those.
  defp health(api, request) do
    platform =
      case Settings.get(api) do
        nil -> Platform
        settings -> settings.platform
      end

    case Availability.if_running(platform, &Platform.health(&1.name)) do
      {:ok, health} ->
        status = if node() in health.draining, do: :draining, else: health.status
        summary = %{status: status, store: health.store, stranded: map_size(health.stranded)}
        Response.json(health_code(summary, request.query), summary)

      {:error, _stopped} ->
        Response.json(503, %{status: :stopped})
    end
  end

  # Nodes share their store. If its outage were a 503 by default, a load balancer would drop every
  # node, and with them the agents that need no store.
  defp health_code(%{status: :draining}, _query), do: 503
  defp health_code(%{store: :down}, %{"store" => "required"}), do: 503
  defp health_code(_summary, _query), do: 200

  defp serve(settings, platform, request, route) do
    context = %__MODULE__{settings: settings, platform: platform, request: request, route: route}

    case Authentication.identify(settings, request) do
      {:ok, identity} ->
        context = %{context | identity: identity}
        respond(context, serve_identified(context))

      {:error, why} ->
        respond(context, refuse_unidentified(context, why))
    end
  end

  defp serve_identified(context) do
    with :ok <- throttle(context),
         {:ok, route} <- fetch_route(context.route),
         :ok <- check_permission(context.identity, route.permission),
         :ok <- check_id(route.id),
         :ok <- check_id(route.item) do
      run_action(context, route)
    end
  end

  defp refuse_unidentified(context, why) do
    with :ok <- throttle(context), do: {:error, Error.new(401, :unauthenticated, why)}
  end

  ## Checks

  defp throttle(context) do
    if within_rate?(context, :requests, context.settings.rate) do
      :ok
    else
      {:error, Error.new(429, :too_many_requests, "too many requests")}
    end
  end

  defp within_rate?(context, counter, rate) do
    caller =
      case context.identity do
        nil -> context.request.peer
        identity -> {identity.name, identity.tenant}
      end

    RateLimits.within?(context.platform, {context.settings.name, counter, caller}, rate)
  end

  defp fetch_route({:ok, route}), do: {:ok, route}

  defp fetch_route({:error, :not_found}),
    do: {:error, Error.new(404, :not_found, "there is no such route")}

  defp fetch_route({:error, {:wrong_method, methods}}) do
    {:error, Error.new(405, :method_not_allowed, "this route takes #{Enum.join(methods, ", ")}")}
  end

  defp check_permission(identity, permission) do
    if Identity.may?(identity, permission) do
      :ok
    else
      {:error, Error.new(403, :forbidden, "this needs the permission #{permission}")}
    end
  end

  defp check_id(id) do
    if id == nil or String.valid?(id) do
      :ok
    else
      {:error, Error.new(400, :invalid_request, "the path is not UTF-8")}
    end
  end

  ## The action

  defp run_action(%__MODULE__{settings: settings, request: request} = context, route) do
    limit = if route.module == Deployment, do: settings.max_deploy, else: settings.max_body

    with {:ok, body} <- Body.read(request, context.identity, limit) do
      call = %Call{
        settings: settings,
        platform: context.platform,
        identity: context.identity,
        id: route.id,
        item: route.item,
        query: request.query,
        headers: request.headers,
        body: body
      }

      Telemetry.put_traceparent(request.headers["traceparent"])
      apply(route.module, route.action, [call])
    end
  rescue
    error in ArgumentError ->
      # The request is at fault, unless the platform stopped and freed its tables meanwhile.
      with {:ok, _platform} <- Config.running(settings.platform), do: {:error, error}

    error ->
      log_crash(route, error, __STACKTRACE__)
      {:error, Error.new(500, :internal_error, "the server failed; its log says where")}
  after
    Telemetry.put_traceparent(nil)
  end

  # The exception's message and the frames' arguments may hold secrets, so neither is logged.
  defp log_crash(route, %exception{}, stacktrace) do
    frames = stacktrace |> Enum.map(&without_arguments/1) |> Exception.format_stacktrace()
    Logger.error("Caxton: the API failed in #{route.action}: #{inspect(exception)}\n#{frames}")
  end

  defp without_arguments({module, function, arguments, location}) when is_list(arguments),
    do: {module, function, length(arguments), location}

  defp without_arguments(frame), do: frame

  ## The response and the audit log

  defp respond(context, {:ok, response}), do: respond(context, {:ok, response, %{}})

  defp respond(context, {:ok, {status, _headers, _body} = response, details}) do
    event = if context.request.method == "GET", do: :granted, else: :changed
    audit(context, event, status, details)
    response
  end

  defp respond(context, {:error, exception}) do
    error = Error.from_exception(exception)
    report(context, error)
    error_response(error, context.route)
  end

  # The dashboard's page holds no data, and it asks the user for a key.
  defp error_response(%Error{status: 401}, {:ok, %{action: :dashboard}}), do: Dashboard.page(401)

  defp error_response(%Error{status: 405} = error, {:error, {:wrong_method, methods}}) do
    {status, headers, body} = Response.json(405, %{error: Error.fields(error)})
    {status, [{"allow", Enum.join(methods, ", ")} | headers], body}
  end

  defp error_response(error, _route) do
    error.status
    |> Response.json(%{error: Error.fields(error)})
    |> Response.retry_after(error.retry_after)
  end

  defp report(context, %Error{status: status} = error) when status in @refusals do
    reason = if status in [401, 403], do: error.message, else: error.code
    metadata = %{status: status, reason: reason, peer: context.request.peer}
    Telemetry.refusal(context.platform.name, :api, metadata)

    # A flood of requests must not rotate the older lines out of the log.
    if error.code != :too_many_requests or within_rate?(context, :audit, {1, 1_000}) do
      audit(context, :refused, status, %{reason: reason})
    end
  end

  defp report(context, error),
    do: audit(context, :failed, error.status, %{reason: error.code, outcome: error.outcome})

  defp audit(context, event, status, details) do
    fields =
      %{event: event, status: status, peer: format_ip(context.request.peer)}
      |> Map.merge(route_fields(context.route))
      |> Map.merge(identity_fields(context.identity))
      |> Map.merge(details)

    Audit.Writer.write(Settings.via(context.settings.name, :auditor), fields)
  end

  defp route_fields({:error, _no_route}), do: %{action: :unknown}
  defp route_fields({:ok, %{action: :conversation}}), do: %{action: :conversation}

  defp route_fields({:ok, %{module: Tenants, action: action}}), do: %{action: action}

  defp route_fields({:ok, %{action: action, id: id}}),
    do: %{action: action, agent: if(Fields.label?(id, 255), do: id)}

  defp identity_fields(nil), do: %{}
  defp identity_fields(%Identity{name: name, tenant: :host}), do: %{identity: name, tenant: "*"}

  defp identity_fields(%Identity{name: name, tenant: tenant}),
    do: %{identity: name, tenant: tenant}

  defp format_ip(ip) when is_tuple(ip), do: to_string(:inet.ntoa(ip))
  defp format_ip(_unknown), do: nil
end
