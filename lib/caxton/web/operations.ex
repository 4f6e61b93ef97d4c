defmodule Caxton.Web.Operations do
  @moduledoc false
  # The routes about the platform as a whole, and what several routes share.

  alias Caxton.{Options, Platform}
  alias Caxton.Platform.Config
  alias Caxton.Web.{Dashboard, Prometheus, Request, Response, Routes, Stats}

  @external_resource path = Path.expand("../../../priv/openapi.json", __DIR__)
  @openapi File.read!(path)

  @max_limit 10_000

  @spec dashboard(Routes.call()) :: Routes.result()
  def dashboard(_call), do: {:raw, Dashboard.page(200)}

  @spec openapi(Routes.call()) :: Routes.result()
  def openapi(_call), do: {:raw, Response.new(200, "application/json", @openapi)}

  @spec metrics(Routes.call()) :: Routes.result()
  def metrics(call) do
    samples =
      Stats.samples(call.settings.platform, call.identity.tenant, call.request.query["agent"])

    if call.request.query["format"] == "json" do
      {200,
       %{
         metrics:
           Enum.map(Prometheus.flatten(samples), fn {name, labels, value} ->
             %{name: name, labels: Map.new(labels), value: value}
           end)
       }}
    else
      {:raw,
       Response.new(200, "text/plain; version=0.0.4; charset=utf-8", Prometheus.format(samples))}
    end
  end

  @spec cluster(Routes.call()) :: Routes.result()
  def cluster(call), do: {200, Map.put(Platform.health(call.settings.platform), :node, node())}

  @spec drain(Routes.call()) :: Routes.result()
  def drain(call) do
    %{force: force} = Options.from_guest!(call.body, force: [type: :boolean, default: false])

    case Platform.drain(call.settings.platform, force: force) do
      :ok ->
        {200, %{left: %{}}}

      {:error, left} ->
        {200, %{left: Map.new(left, fn {name, error} -> {name, Exception.message(error)} end)}}
    end
  end

  @doc "The options for `Caxton.History`."
  @spec history(Routes.call()) :: {:ok, keyword()} | Routes.result()
  def history(%{settings: %{platform: platform}} = call) do
    if Config.get(platform).history,
      do: {:ok, platform: platform, tenant: call.identity.tenant},
      else:
        {:error,
         {409, :no_history, "the platform keeps no history; give it the option history: true"}}
  end

  @spec limit!(Request.t(), pos_integer()) :: pos_integer()
  def limit!(request, default) do
    case Integer.parse(Map.get(request.query, "limit", "#{default}")) do
      {limit, ""} when limit in 1..@max_limit -> limit
      _other -> raise ArgumentError, "limit must be from 1 to #{@max_limit}"
    end
  end
end
