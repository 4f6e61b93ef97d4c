defmodule Caxton.FIPA.Transport do
  alias Caxton.{HTTPClient, Options}
  alias Caxton.FIPA.{Inbound, Link, Outbound, Services}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Web.Httpd

  @peer_options [
                  url: [
                    required: true,
                    type: {:custom, HTTPClient, :validate_url},
                    doc: "Where its messages are posted."
                  ],
                  tenant: [
                    type: :label,
                    doc:
                      "The tenant that it belongs to. With none, it is with the guests that have none."
                  ],
                  timeout: [type: :count, default: 5_000, doc: "Milliseconds for one POST."],
                  certfile: [type: :string, doc: "Our certificate and key, if it asks for one."]
                ] ++ HTTPClient.options()

  @options [
             name: [
               required: true,
               type: {:custom, __MODULE__, :validate_name},
               doc: "What follows the `@` in our agents' names."
             ]
           ] ++
             Httpd.options() ++
             [
               peers: [
                 type: {:named, {:custom, __MODULE__, :validate_peer}},
                 default: %{},
                 doc: "Each platform's name, with its URL or its options."
               ],
               address: [
                 type: {:custom, HTTPClient, :validate_url},
                 doc: "Where peers reach us, if not at the IP and port."
               ],
               max_body: [type: :count, default: 1024 * 1024, doc: "Bytes of one request."],
               rate: [
                 type: {:custom, Policy, :validate_rate},
                 default: {1_000, 1_000},
                 doc: "Requests a second from each IP address, or `{requests, milliseconds}`."
               ],
               platform: Config.option()
             ]

  @moduledoc """
  FIPA's HTTP message transport, which makes `name@peer` an address. See [JADE](jade.md).

      children = [
        Caxton.Runtime,
        Caxton.Platform,
        {Caxton.FIPA.Transport, name: "caxton", port: 7779, peers: [jade: "http://127.0.0.1:7778/acc"]}
      ]

  ## Options

  #{Options.docs(@options)}

  A peer's options:

  #{Options.docs(@peer_options)}
  """

  use Supervisor

  @doc "A child specification. A platform has one transport on a node."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    %{
      id: {__MODULE__, Options.complete!(opts, @options).platform},
      start: {__MODULE__, :start_link, [opts]},
      type: :supervisor
    }
  end

  @doc "Starts the transport, after its platform."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts) do
    opts = Options.complete!(opts, @options)
    Config.running!(opts.platform)

    Enum.each(
      Map.keys(opts.peers),
      &Options.cast!(:peers, &1, {:custom, __MODULE__, :validate_name})
    )

    if Enum.any?(Map.keys(opts.peers), &(Link.fold(&1) == Link.fold(opts.name))),
      do: raise(ArgumentError, "a peer has our own :name")

    Supervisor.start_link(__MODULE__, opts)
  end

  @doc "The URL at which peers reach a platform."
  @spec address(atom()) :: String.t()
  def address(platform \\ Caxton.Platform) do
    with nil <- Link.get(platform) do
      raise(ArgumentError, "#{inspect(platform)} has no transport")
    else
      link -> link.address
    end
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
  def validate_peer(peer),
    do: {:ok, Options.complete!(if(is_binary(peer), do: [url: peer], else: peer), @peer_options)}

  @doc false
  @spec listen(map()) :: {:ok, pid()} | {:error, String.t()}
  def listen(%{platform: platform} = opts) do
    with {:ok, server} <- Httpd.start_link(opts, &Inbound.handle(platform, &1)) do
      Link.put(opts, URI.to_string(opts.address || %{Httpd.url(server, opts) | path: "/acc"}))
      {:ok, server}
    end
  end

  @impl true
  def init(opts) do
    server = %{id: :server, start: {__MODULE__, :listen, [opts]}, type: :supervisor}

    peers =
      for {name, _peer} <- opts.peers,
          do: Supervisor.child_spec({Outbound, {opts.platform, name}}, id: name)

    Supervisor.init([server | peers] ++ [{Services, opts.platform}], strategy: :one_for_one)
  end
end
