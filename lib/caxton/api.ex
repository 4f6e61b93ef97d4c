defmodule Caxton.API do
  alias Caxton.{Audit, Options}
  alias Caxton.Message.Signed
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Web.{Auditor, Handler, Httpd, Identity, Keeper, Provider, Settings, Token}

  @options [
    name: [type: :name, default: __MODULE__, doc: "What `Caxton.Plug`'s option `:api` calls it."],
    platform: Config.option(),
    keys: [type: :any, default: [], doc: "API keys: each an identity, with its `key:`."],
    jwt: [type: :any, doc: "The rules for bearer tokens, below."],
    certificates: [
      type: {:named, :any},
      default: %{},
      doc: "The common names of verified client certificates, each with its identity."
    ],
    authenticate: [
      type: {:fun, 1},
      doc:
        "For a request with none of those. Gets the `Plug.Conn`, or else the headers, and gives `{:ok, identity}` or `:error`."
    ],
    roles: [
      type: {:named, {:list, {:in, Identity.permissions()}}},
      default: %{},
      doc: "More roles, each with its permissions."
    ],
    signers: [
      type: {:list, {:custom, Signed, :validate_key}},
      default: [],
      doc: "Public keys of `Caxton.Signature`. With any, every deployment must be signed by one."
    ],
    durable: [
      type: :boolean,
      default: false,
      doc: "Whether agents are deployed as durable unless the request says otherwise."
    ],
    audit: [
      type: {:custom, Auditor, :validate},
      default: {Audit.Logger, []},
      doc: "A `Caxton.Audit` sink, or `{sink, options}`."
    ],
    rate: [
      type: {:custom, Policy, :validate_rate},
      default: {1_000, 1_000},
      doc:
        "Requests a second, or `{requests, milliseconds}`, for each identity and for each address that has none."
    ],
    max_body: [type: :count, default: 1024 * 1024, doc: "Bytes of a request."],
    max_deploy: [
      type: :count,
      default: 32 * 1024 * 1024,
      doc: "Bytes of a request that has code."
    ],
    listen: [
      type: {:options, Httpd.options()},
      doc: "To serve it on OTP's `:httpd`, with the options below."
    ]
  ]

  @moduledoc """
  The [HTTP API](http-api.md) and its dashboard. `Caxton.Plug` serves it in your app, or `listen:` on a port of its own.

      {Caxton.API, keys: [[key: System.fetch_env!("CAXTON_API_KEY"), name: "ci", role: :deployer, tenant: "acme"]]}

  ## Options

  #{Options.docs(@options)}

  An identity:

  #{Options.docs(Identity.options())}

  `:jwt` needs one of `:secret`, `:public_key` and `:jwks`. A token's `sub` is its name.

  #{Options.docs(Token.options())}

  `:listen`:

  #{Options.docs(Httpd.options())}
  """

  use Supervisor

  @doc "A child specification whose id is the API's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    settings = settings!(opts)
    # Behind a function, so that no report prints a key.
    %{
      id: settings.name,
      start: {Supervisor, :start_link, [__MODULE__, fn -> settings end, [name: settings.name]]},
      type: :supervisor
    }
  end

  @doc "Starts the API, after its platform."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts \\ []) do
    with %{start: {module, function, arguments}} <- child_spec(opts),
         do: apply(module, function, arguments)
  end

  @doc "Where an API with `listen:` is served."
  @spec url(atom()) :: String.t()
  def url(name \\ __MODULE__) do
    case List.keyfind(Supervisor.which_children(name), :server, 0) do
      {:server, server, _type, _modules} ->
        URI.to_string(Httpd.url(server, Settings.get(name).listen))

      nil ->
        raise ArgumentError, "#{inspect(name)} has no :listen option"
    end
  end

  @impl true
  def init(settings) do
    %{name: name} = settings = Settings.put(settings.())
    Config.running!(settings.platform)

    server =
      for listen <- List.wrap(settings.listen) do
        arguments = [
          Map.put(listen, :max_body, max(settings.max_body, settings.max_deploy)),
          &Handler.handle(name, &1)
        ]

        %{id: :server, start: {Httpd, :start_link, arguments}, type: :supervisor}
      end

    Supervisor.init([{Auditor, name}, {Keeper, name}, {Provider, name} | server],
      strategy: :one_for_one
    )
  end

  defp settings!(opts), do: opts |> Options.complete!(@options) |> Settings.new!()
end
