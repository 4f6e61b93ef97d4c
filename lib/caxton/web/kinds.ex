defmodule Caxton.Web.Kinds do
  @moduledoc false
  # The actions that list and erase kinds. A kind of another tenant is answered with 404.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Agent.Kind
  alias Caxton.Options
  alias Caxton.Platform.Registry.Sleepers
  alias Caxton.Web.{Call, Error, Identity, Response}

  @spec kinds(Call.t()) :: Call.result()
  def kinds(call) do
    kinds =
      for {name, kind} <- Sleepers.kinds(call.platform), visible?(call, kind) do
        %{
          name: name,
          tenant: entry(kind.spec.entry, :tenant),
          idle: kind.spec.idle,
          max_agents: kind.max_agents,
          declared: kind.pid != nil
        }
      end

    {:ok, Response.json(200, %{kinds: kinds})}
  end

  @spec kind_agents(Call.t()) :: Call.result()
  def kind_agents(call) do
    opts = [limit: Call.limit!(call, 1_000), cursor: call.query["after"]]

    with :ok <- find(call),
         {:ok, {names, next}} <- Kind.list({call.platform.name, call.id}, opts) do
      {:ok, Response.json(200, %{agents: names, next: next})}
    end
  end

  @spec erase_kind(Call.t()) :: Call.result()
  def erase_kind(call) do
    with :ok <- find(call), :ok <- Kind.erase({call.platform.name, call.id}) do
      {:ok, Response.json(200, %{name: call.id, status: :erased})}
    end
  end

  defp find(call) do
    kind = Sleepers.kind(call.platform, call.id)

    if kind != nil and visible?(call, kind),
      do: :ok,
      else: {:error, Error.new(404, :unknown_kind, "no kind is called #{Options.show(call.id)}")}
  end

  defp visible?(call, kind), do: Identity.sees?(call.identity, entry(kind.spec.entry, :tenant))
end
