defmodule Caxton.Web.Identity do
  @moduledoc false
  # Who makes a request, and what they may do.

  alias Caxton.Options

  @permissions ~w(deploy_agent remove_agent update_agent view_metrics modify_config manage_cluster send_message
                  read_messages trace_messages)a

  @roles %{
    "admin" => @permissions,
    "deployer" =>
      ~w(deploy_agent remove_agent update_agent view_metrics send_message read_messages trace_messages)a,
    "operator" => ~w(view_metrics send_message read_messages trace_messages)a,
    "viewer" => ~w(view_metrics)a
  }

  @options [
    role: [
      required: true,
      type: :label,
      doc: "`:admin`, `:deployer`, `:operator`, `:viewer`, or one of `:roles`."
    ],
    name: [type: :label, doc: "For the audit log."],
    tenant: [
      type: {:custom, __MODULE__, :validate_tenant},
      default: :all,
      doc: "The only one that it sees. `nil` is the agents with none."
    ],
    runtime: [
      type: :name,
      default: Caxton.Runtime,
      doc: "The tier that it deploys to, whose caps it cannot exceed."
    ],
    tools: [type: {:list, :label}, default: [], doc: "Those that it may grant."]
  ]

  # `tenant` is `:host` for all. A browser sends `ambient?` credentials by itself.
  defstruct [:name, :tenant, :runtime, :tools, :permissions, ambient?: false]

  @type t :: %__MODULE__{
          name: String.t(),
          tenant: String.t() | :host | nil,
          runtime: atom(),
          tools: [String.t()],
          permissions: [atom()],
          ambient?: boolean()
        }

  @spec permissions() :: [atom()]
  def permissions, do: @permissions

  @spec roles() :: %{String.t() => [atom()]}
  def roles, do: @roles

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_tenant(term()) :: {:ok, String.t() | :all | nil} | {:error, String.t()}
  def validate_tenant(tenant),
    do: if(tenant in [nil, :all], do: {:ok, tenant}, else: Options.cast(:label, tenant))

  @spec new!(keyword(), String.t(), map()) :: t()
  def new!(given, name, roles) do
    opts = Options.complete!(given, @options)

    permissions =
      roles[opts.role] ||
        raise ArgumentError,
              "unknown role #{inspect(opts.role)}#{Options.suggest(opts.role, Map.keys(roles))}"

    %__MODULE__{
      name: opts.name || name,
      tenant: with(:all <- opts.tenant, do: :host),
      runtime: opts.runtime,
      tools: opts.tools,
      permissions: permissions
    }
  end

  @doc "The cluster is no one tenant's."
  @spec may?(t(), atom()) :: boolean()
  def may?(_identity, :any), do: true
  def may?(%{tenant: tenant}, :manage_cluster) when tenant != :host, do: false
  def may?(identity, permission), do: permission in identity.permissions

  @doc "Unlike an agent, an identity with a tenant does not see the host's own processes."
  @spec sees?(t(), term()) :: boolean()
  def sees?(%{tenant: own}, tenant), do: own == :host or own == tenant
end
