defmodule Caxton.Web.Routes do
  @moduledoc false
  # Every route under /api/v1 but `health`, with its permission. priv/openapi.json describes the same.

  alias Caxton.Web.{Agents, Deployment, Messages, Operations}

  @routes [
    {"GET", "agents", :view_metrics, Agents, :list},
    {"POST", "agents", :deploy_agent, Deployment, :deploy},
    {"GET", "agents/{id}", :read_messages, Agents, :inspect},
    {"PUT", "agents/{id}", :update_agent, Deployment, :reload},
    {"DELETE", "agents/{id}", :remove_agent, Agents, :stop},
    {"GET", "agents/{id}/logs", :read_messages, Agents, :logs},
    {"GET", "agents/{id}/failures", :trace_messages, Agents, :failures},
    {"POST", "agents/{id}/migrate", :manage_cluster, Agents, :migrate},
    {"POST", "messages", :send_message, Messages, :send},
    {"POST", "messages/ask", :send_message, Messages, :ask},
    {"GET", "conversations", :trace_messages, Messages, :conversations},
    {"GET", "conversations/{id}", :trace_messages, Messages, :conversation},
    {"GET", "metrics", :view_metrics, Operations, :metrics},
    {"GET", "cluster", :manage_cluster, Operations, :cluster},
    {"POST", "cluster/drain", :manage_cluster, Operations, :drain},
    {"GET", "openapi.json", :any, Operations, :openapi}
  ]

  @type route :: %{permission: atom(), module: module(), action: atom(), id: String.t() | nil}

  @typedoc "What an action gets."
  @type call :: %{
          settings: Caxton.Web.Settings.t(),
          identity: Caxton.Web.Identity.t(),
          request: Caxton.Web.Request.t(),
          id: String.t() | nil,
          body: map()
        }

  @typedoc "Data is sent as JSON. The last of three has more for the audit log."
  @type result ::
          {status :: pos_integer(), data :: term()}
          | {status :: pos_integer(), data :: term(), audit :: map()}
          | {:raw, Caxton.Web.Request.response()}
          | {:error,
             Exception.t() | {status :: pos_integer(), code :: atom(), message :: String.t()}}

  @spec all() :: [{String.t(), String.t(), atom(), module(), atom()}]
  def all, do: @routes

  @doc "An error has the methods that the path does have."
  @spec find(String.t(), [String.t()]) :: {:ok, route()} | {:error, [String.t()]}
  def find("GET", page) when page in [[], ["dashboard"]],
    do: {:ok, %{permission: :any, module: Operations, action: :dashboard, id: nil}}

  def find(method, ["api", "v1" | path]) do
    found =
      for {verb, pattern, permission, module, action} <- @routes,
          steps = String.split(pattern, "/"),
          length(steps) == length(path) and
            Enum.all?(Enum.zip(steps, path), fn {step, given} -> step in ["{id}", given] end),
          into: %{} do
        {verb,
         %{
           permission: permission,
           module: module,
           action: action,
           id: if("{id}" in steps, do: Enum.at(path, 1))
         }}
      end

    with :error <- Map.fetch(found, method), do: {:error, Map.keys(found)}
  end

  def find(_method, _path), do: {:error, []}
end
