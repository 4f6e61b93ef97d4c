defmodule Caxton.FIPA.Transport do
  alias Caxton.{HTTP, Options}
  alias Caxton.FIPA.{Inbound, Link, Outbound, Services}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Web.Httpd

  @name_type {:custom, __MODULE__, :validate_name}
  @url_type {:custom, HTTP, :validate_url}

  peer_options = [
    url: [required: true, type: @url_type, doc: "The URL to which its messages are posted."],
    tenant: [
      type: :tenant,
      doc: "The tenant of its agents. By default they are with the guests that have no tenant."
    ],
    timeout: [type: :count, default: 5_000, doc: "Milliseconds for one POST."],
    certfile: [type: :string, doc: "Our certificate and key, if the peer asks for a certificate."]
  ]

  @peer_options peer_options ++ HTTP.options()

  name_option = [
    name: [
      required: true,
      type: @name_type,
      doc: "Our platform's name, which follows the `@` in our agents' full names."
    ]
  ]

  other_options = [
    peers: [
      type: {:named, {:custom, __MODULE__, :validate_peer}},
      default: %{},
      doc: "The name of each other platform, with its URL or its options."
    ],
    address: [
      type: @url_type,
      doc: "The URL at which peers reach us. By default it is made from the IP and the port."
    ],
    max_body: [type: :count, default: 1024 * 1024, doc: "The most bytes in a request's body."],
    rate: [
      type: {:custom, Policy, :validate_rate},
      default: {1_000, 1_000},
      doc: "Requests a second from each IP address, or `{requests, milliseconds}`."
    ],
    platform: Config.option()
  ]

  @options name_option ++ Httpd.options() ++ other_options

  @moduledoc """
  FIPA's HTTP message transport, which makes `name@peer` an address. See [JADE](jade.md).

      children = [
        Caxton.Runtime,
        Caxton.Platform,
        {Caxton.FIPA.Transport,
         name: "caxton", port: 7779, peers: [jade: "http://127.0.0.1:7778/acc"]}
      ]

  ## Options

  #{Options.docs(@options)}

  A peer has these options:

  #{Options.docs(@peer_options)}
  """

  use Supervisor

  @doc "Returns a child specification. A platform can have one transport on each node."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    %{platform: platform} = Options.complete!(opts, @options)

    # The secret is made here so that a restarted transport still accepts the replies to what it
    # sent before.
    %{
      id: {__MODULE__, platform},
      start: {__MODULE__, :start_with_secret, [opts, Link.secret(platform)]},
      type: :supervisor
    }
  end

  @doc "Starts the transport. Its platform must be running."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts) do
    %{platform: platform} = Options.complete!(opts, @options)
    start_with_secret(opts, Link.secret(platform))
  end

  @doc "Returns the URL at which peers reach a platform."
  @spec address(atom()) :: String.t()
  def address(platform \\ Caxton.Platform) do
    case Link.get(platform) do
      nil -> raise ArgumentError, "#{inspect(platform)} has no transport"
      link -> link.address
    end
  end

  @doc false
  @spec start_with_secret(keyword(), Link.secret()) :: Supervisor.on_start()
  def start_with_secret(opts, secret) do
    opts = Options.complete!(opts, @options)
    Config.running!(opts.platform)
    Enum.each(Map.keys(opts.peers), &check_peer_name!(&1, opts.name))

    # The name stops a second transport from replacing or erasing the settings of the first.
    name = {:via, Registry, {Caxton.Registry, {__MODULE__, opts.platform}}}
    Supervisor.start_link(__MODULE__, Map.put(opts, :secret, secret), name: name)
  end

  @doc false
  @spec validate_name(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_name(name) do
    with {:ok, name} <- Options.cast(:label, name) do
      if name =~ ~r/\A[!-?A-~]{1,128}\z/ do
        {:ok, name}
      else
        {:error, "a platform's name, in ASCII with no space or @"}
      end
    end
  end

  @doc false
  @spec validate_peer(term()) :: {:ok, map()}
  def validate_peer(url) when is_binary(url), do: validate_peer(url: url)
  def validate_peer(opts), do: {:ok, Options.complete!(opts, @peer_options)}

  # The settings are stored here because the port may not be known until the server listens.
  @doc false
  @spec listen(map()) :: {:ok, pid()} | {:error, String.t()}
  def listen(%{platform: platform} = opts) do
    with {:ok, server} <- Httpd.start_link(opts, &Inbound.handle(platform, &1)) do
      address = opts.address || %{Httpd.url(server, opts) | path: "/acc"}
      Link.put(opts, URI.to_string(address))
      {:ok, server}
    end
  end

  @impl true
  def init(%{platform: platform} = opts) do
    server = %{id: :server, start: {__MODULE__, :listen, [opts]}, type: :supervisor}

    peers =
      for name <- Map.keys(opts.peers) do
        Supervisor.child_spec({Outbound, {platform, name}}, id: name)
      end

    # The owner of the settings is first, so that it stops after everything that reads them.
    children = [Link.owner(platform), server] ++ peers ++ [{Services, platform}]
    Supervisor.init(children, strategy: :one_for_one)
  end

  defp check_peer_name!(name, own_name) do
    Options.cast!(:peers, name, @name_type)

    if Link.fold(name) == Link.fold(own_name) do
      raise ArgumentError, "the peer #{inspect(name)} has our own :name; rename one of the two"
    end
  end
end
