defmodule Caxton.API do
  alias Caxton.{Audit, Options}
  alias Caxton.Message.Signed
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Web.{Handler, Httpd, Identity, Provider, Sender, Settings, TokenRules}

  @options [
    name: [
      type: :name,
      default: __MODULE__,
      doc: "The API's name, which `Caxton.Plug` takes as its option `:api`."
    ],
    platform: Config.option(),
    keys: [type: :any, default: [], doc: "API keys. Each is an identity with a `key:`."],
    jwt: [type: :any, doc: "The rules for bearer tokens, described below."],
    certificates: [
      type: {:named, :any},
      default: %{},
      doc: "The common names of verified client certificates, each with its identity."
    ],
    authenticate: [
      type: {:fun, 1},
      doc:
        "Identifies a request that has no valid key, token or certificate. It gets the " <>
          "`Plug.Conn`, or with `:listen` the headers. It returns `{:ok, identity}` or `:error`."
    ],
    roles: [
      type: {:named, {:list, {:in, Identity.permissions()}}},
      default: %{},
      doc: "More roles, each with its permissions."
    ],
    signers: [
      type: {:list, {:custom, Signed, :validate_key}},
      default: [],
      doc: "Public keys from `Caxton.Signature`. If there are any, one must sign each deployment."
    ],
    durable: [
      type: :boolean,
      default: false,
      doc: "Whether agents are deployed as durable unless the request says otherwise."
    ],
    audit: [
      type: {:custom, Audit.Writer, :validate},
      default: {Audit.Logger, []},
      doc: "A `Caxton.Audit` sink, or `{sink, options}`."
    ],
    rate: [
      type: {:custom, Policy, :validate_rate},
      default: {1_000, 1_000},
      doc:
        "Requests a second, or `{requests, milliseconds}`, for each identity. Requests " <>
          "with no identity are counted by IP address."
    ],
    max_body: [type: :count, default: 1024 * 1024, doc: "The most bytes in a request's body."],
    max_deploy: [
      type: :count,
      default: 32 * 1024 * 1024,
      doc: "The most bytes in the body of a deployment or a reload."
    ],
    listen: [
      type: {:options, Httpd.options()},
      doc: "Serves the API on OTP's `:httpd`, with the options described below."
    ]
  ]

  @moduledoc """
  The [HTTP API](http-api.md) and its dashboard. `Caxton.Plug` serves it in your app, and the
  option `:listen` serves it on a port of its own.

      {Caxton.API,
       keys: [
         [key: System.fetch_env!("CAXTON_API_KEY"), name: "ci", role: :deployer, tenant: "acme"]
       ]}

  ## Options

  #{Options.docs(@options)}

  An identity has these options:

  #{Options.docs(Identity.options())}

  `:jwt` needs one of `:secret`, `:public_key` and `:jwks`. A token's `sub` names its identity.

  #{Options.docs(TokenRules.options())}

  `:listen` has these options:

  #{Options.docs(Httpd.options())}
  """

  use Supervisor

  @doc "Returns a child specification whose id is the API's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    settings = settings!(opts)

    %{
      id: settings.name,
      start: {Supervisor, :start_link, [__MODULE__, conceal(settings), [name: settings.name]]},
      type: :supervisor
    }
  end

  @doc "Starts the API. Its platform must be running."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts \\ []) do
    settings = settings!(opts)
    Supervisor.start_link(__MODULE__, conceal(settings), name: settings.name)
  end

  @doc "Returns the URL of an API that has the option `:listen`."
  @spec url(atom()) :: String.t()
  def url(name \\ __MODULE__) do
    case List.keyfind(Supervisor.which_children(name), :server, 0) do
      {:server, server, _type, _modules} ->
        server |> Httpd.url(Settings.get(name).listen) |> URI.to_string()

      nil ->
        raise ArgumentError, "#{inspect(name)} has no :listen option"
    end
  end

  @impl true
  def init(concealed) do
    %Settings{name: name} = settings = concealed.()
    Config.running!(settings.platform)
    Settings.put(settings)

    {:ok, sink} = Audit.Writer.validate(settings.audit)
    audit = {Audit.Writer, {Settings.via(name, :auditor), sink}}

    # The owner of the settings is first, so that it stops after everything that reads them.
    children = [Settings.owner(name), audit, {Sender, name}, {Provider, name}]
    Supervisor.init(children ++ server(settings), strategy: :one_for_one)
  end

  defp settings!(opts), do: opts |> Options.complete!(@options) |> Settings.new!()

  # Supervisors print their children's arguments in reports, and the settings hold secrets.
  defp conceal(settings), do: fn -> settings end

  defp server(%Settings{listen: nil}), do: []

  defp server(%Settings{name: name} = settings) do
    opts = Map.put(settings.listen, :max_body, max(settings.max_body, settings.max_deploy))
    handler = &Handler.handle(name, &1)
    [%{id: :server, start: {Httpd, :start_link, [opts, handler]}, type: :supervisor}]
  end
end
