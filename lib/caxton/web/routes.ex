defmodule Caxton.Web.Routes do
  @moduledoc false
  # Every route under /api/v1 except `health`, with its permission and its action. An action takes
  # a `Caxton.Web.Call`. priv/openapi.json describes the same routes.

  alias Caxton.Web.{
    Agents,
    DeadLetters,
    Deployment,
    Kinds,
    MCP,
    Messages,
    Operations,
    Tasks,
    Tenants
  }

  @routes [
    {"GET", "agents", :view_metrics, Agents, :list},
    {"POST", "agents", :deploy_agent, Deployment, :deploy},
    {"GET", "agents/{id}", :read_messages, Agents, :inspect},
    {"PUT", "agents/{id}", :update_agent, Deployment, :reload},
    {"DELETE", "agents/{id}", :remove_agent, Agents, :stop},
    {"GET", "agents/{id}/logs", :read_messages, Agents, :logs},
    {"GET", "agents/{id}/failures", :trace_messages, Agents, :failures},
    {"GET", "agents/{id}/dead-letters", :read_messages, DeadLetters, :dead_letters},
    {"POST", "agents/{id}/dead-letters/{letter}/redeliver", :update_agent, DeadLetters,
     :redeliver},
    {"DELETE", "agents/{id}/dead-letters/{letter}", :remove_agent, DeadLetters, :discard},
    {"POST", "agents/{id}/migrate", :manage_cluster, Agents, :migrate},
    {"POST", "agents/{id}/tasks/{task}/signals", :send_message, Tasks, :signal},
    {"DELETE", "agents/{id}/tasks/{task}", :update_agent, Tasks, :cancel},
    {"GET", "kinds", :view_metrics, Kinds, :kinds},
    {"POST", "kinds", :deploy_agent, Deployment, :deploy_kind},
    {"GET", "kinds/{id}/agents", :view_metrics, Kinds, :kind_agents},
    {"DELETE", "kinds/{id}", :remove_agent, Kinds, :erase_kind},
    {"POST", "messages", :send_message, Messages, :send},
    {"POST", "messages/ask", :send_message, Messages, :ask},
    {"POST", "mcp", :any, MCP, :mcp},
    {"GET", "conversations", :trace_messages, Messages, :conversations},
    {"GET", "conversations/{id}", :trace_messages, Messages, :conversation},
    {"GET", "metrics", :view_metrics, Operations, :metrics},
    {"GET", "tenants", :view_metrics, Tenants, :tenants},
    {"GET", "tenants/{id}", :view_metrics, Tenants, :tenant},
    {"PUT", "tenants/{id}", :manage_tenants, Tenants, :put_tenant},
    {"DELETE", "tenants/{id}", :manage_tenants, Tenants, :delete_tenant},
    {"GET", "cluster", :manage_cluster, Operations, :cluster},
    {"POST", "cluster/drain", :manage_cluster, Operations, :drain},
    {"GET", "openapi.json", :any, Operations, :openapi}
  ]

  @type route :: %{
          permission: atom(),
          module: module(),
          action: atom(),
          id: String.t() | nil,
          item: String.t() | nil
        }

  @type match :: {:ok, route()} | {:error, :not_found | {:wrong_method, allowed :: [String.t()]}}

  @spec all() :: [{String.t(), String.t(), atom(), module(), atom()}]
  def all, do: @routes

  @spec find(String.t(), [String.t()]) :: match()
  def find("GET", path) when path in [[], ["dashboard"]],
    do: {:ok, %{permission: :any, module: Operations, action: :dashboard, id: nil, item: nil}}

  # The handler answers these methods before it looks for a route.
  def find(_method, ["api", "v1", "health"]), do: {:error, {:wrong_method, ["GET", "HEAD"]}}

  def find(method, ["api", "v1" | path]) do
    by_method = @routes |> Enum.flat_map(&match_route(&1, path)) |> Map.new()

    case by_method do
      %{^method => route} -> {:ok, route}
      none when none == %{} -> {:error, :not_found}
      others -> {:error, {:wrong_method, Map.keys(others)}}
    end
  end

  def find(_method, _path), do: {:error, :not_found}

  defp match_route({method, pattern, permission, module, action}, path) do
    route = %{permission: permission, module: module, action: action, id: nil, item: nil}

    case match_path(String.split(pattern, "/"), path, route) do
      {:ok, route} -> [{method, route}]
      :error -> []
    end
  end

  defp match_path([], [], route), do: {:ok, route}

  defp match_path(["{id}" | pattern], [id | path], route),
    do: match_path(pattern, path, %{route | id: id})

  defp match_path([step | pattern], [item | path], route) when step in ["{letter}", "{task}"],
    do: match_path(pattern, path, %{route | item: item})

  defp match_path([same | pattern], [same | path], route), do: match_path(pattern, path, route)
  defp match_path(_pattern, _path, _route), do: :error
end
