defmodule Caxton.Web.Operations do
  @moduledoc false
  # The actions that concern the platform as a whole.

  alias Caxton.{Options, Platform}
  alias Caxton.Web.{Call, Dashboard, Prometheus, Response, Stats}

  @openapi_path Path.expand("../../../priv/openapi.json", __DIR__)
  @external_resource @openapi_path
  @openapi File.read!(@openapi_path)

  @prometheus_type "text/plain; version=0.0.4; charset=utf-8"

  @spec dashboard(Call.t()) :: Call.result()
  def dashboard(_call), do: {:ok, Dashboard.page(200)}

  @spec openapi(Call.t()) :: Call.result()
  def openapi(_call), do: {:ok, Response.new(200, "application/json", @openapi)}

  @spec metrics(Call.t()) :: Call.result()
  def metrics(call) do
    samples = Stats.samples(call.platform, call.identity.tenant, call.query["agent"])

    if call.query["format"] == "json" do
      metrics =
        for {name, labels, value} <- Prometheus.flatten(samples) do
          %{name: name, labels: Map.new(labels), value: value}
        end

      {:ok, Response.json(200, %{metrics: metrics})}
    else
      {:ok, Response.new(200, @prometheus_type, Prometheus.format(samples))}
    end
  end

  @spec cluster(Call.t()) :: Call.result()
  def cluster(call) do
    health = Platform.health(call.platform.name)

    described = %{
      node: node(),
      store_error: if(health.store_error, do: Exception.message(health.store_error)),
      stranded: Map.new(health.stranded, fn {name, error} -> {name, Exception.message(error)} end)
    }

    {:ok, Response.json(200, Map.merge(health, described))}
  end

  @spec drain(Call.t()) :: Call.result()
  def drain(call) do
    %{force: force} = Options.from_guest!(call.body, force: [type: :boolean, default: false])

    left =
      case Platform.drain(call.platform.name, force: force) do
        :ok -> %{}
        {:error, left} -> Map.new(left, fn {name, error} -> {name, Exception.message(error)} end)
      end

    {:ok, Response.json(200, %{left: left})}
  end
end
