defmodule Caxton.Web.Identity do
  @moduledoc false
  # The caller of a request, and what it may do.

  alias Caxton.Options

  @viewer [:view_metrics]
  @operator @viewer ++ [:send_message, :read_messages, :trace_messages]
  @deployer @operator ++ [:deploy_agent, :update_agent, :remove_agent, :run_code]
  @admin @deployer ++ [:modify_config, :manage_cluster, :manage_tenants]

  @roles %{
    "admin" => @admin,
    "deployer" => @deployer,
    "operator" => @operator,
    "viewer" => @viewer
  }

  @options [
    role: [
      required: true,
      type: :label,
      doc: "`:admin`, `:deployer`, `:operator`, `:viewer`, or one of `:roles`."
    ],
    name: [type: :label, doc: "The identity's name in the audit log."],
    tenant: [
      type: {:custom, __MODULE__, :validate_tenant},
      default: :all,
      doc: "The one tenant whose agents it sees. With `nil` it sees the agents with no tenant."
    ],
    runtime: [
      type: :name,
      default: Caxton.Runtime,
      doc: "The runtime that it deploys to. Its agents cannot exceed that runtime's caps."
    ],
    tools: [type: {:list, :label}, default: [], doc: "The tools that it may grant to agents."],
    fetch: [
      type: {:list, :label},
      default: [],
      doc: "The policies for `fetch` that it may grant to agents."
    ]
  ]

  defstruct [:name, :tenant, :runtime, :tools, :fetch, :permissions, ambient?: false]

  @typedoc """
  `tenant` is `:host` for an identity that sees all tenants. `ambient?` is true for credentials
  that a browser sends by itself, such as a cookie or a client certificate.
  """
  @type t :: %__MODULE__{
          name: String.t(),
          tenant: String.t() | :host | nil,
          runtime: atom(),
          tools: [String.t()],
          fetch: [String.t()],
          permissions: [atom()],
          ambient?: boolean()
        }

  @type roles :: %{String.t() => [atom()]}

  @spec permissions() :: [atom()]
  def permissions, do: @admin

  @spec roles() :: roles()
  def roles, do: @roles

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_tenant(term()) :: {:ok, String.t() | :all | nil} | {:error, String.t()}
  def validate_tenant(tenant) when tenant in [nil, :all], do: {:ok, tenant}
  def validate_tenant(tenant), do: Options.cast(:tenant, tenant)

  @spec new!(keyword(), String.t(), roles()) :: t()
  def new!(given, default_name, roles) do
    opts = Options.complete!(given, @options)

    %__MODULE__{
      name: opts.name || default_name,
      tenant: if(opts.tenant == :all, do: :host, else: opts.tenant),
      runtime: opts.runtime,
      tools: opts.tools,
      fetch: opts.fetch,
      permissions: permissions!(roles, opts.role)
    }
  end

  @doc "Checks a permission. No tenant may manage the cluster, which all share, or any quota."
  @spec may?(t(), atom()) :: boolean()
  def may?(_identity, :any), do: true

  def may?(%__MODULE__{tenant: tenant}, permission)
      when tenant != :host and permission in [:manage_cluster, :manage_tenants],
      do: false

  def may?(identity, permission), do: permission in identity.permissions

  @doc """
  Whether the identity sees the agents of a tenant. Unlike an agent, an identity with a tenant
  does not see the app's own processes.
  """
  @spec sees?(t(), term()) :: boolean()
  def sees?(%__MODULE__{tenant: own}, tenant), do: own == :host or own == tenant

  defp permissions!(roles, role) do
    case Map.fetch(roles, role) do
      {:ok, permissions} ->
        permissions

      :error ->
        suggestion = Options.suggest(role, Map.keys(roles))
        raise ArgumentError, "unknown role #{inspect(role)}#{suggestion}"
    end
  end
end
