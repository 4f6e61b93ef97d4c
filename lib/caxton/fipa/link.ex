defmodule Caxton.FIPA.Link do
  @moduledoc false
  # A running transport's settings, which are kept in a persistent term. This module also converts
  # between our agents' names and FIPA's full names, and seals the replies to hidden agents.

  import Caxton.Platform.Registry.Entry

  alias Caxton.FIPA.{AID, Gateway}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.TermOwner

  defstruct [:platform, :name, :address, :peers, :rate, :secret]

  @typedoc "A peer's name and its options."
  @type peer :: %{
          :name => String.t(),
          :url => URI.t(),
          :tenant => String.t() | nil,
          optional(atom()) => term()
        }

  @typedoc "The key of the seals. It is inside a function so that no crash report prints it."
  @type secret :: (() -> binary())

  @typedoc "`peers` is by each peer's name in lower case."
  @type t :: %__MODULE__{
          platform: atom(),
          name: String.t(),
          address: String.t(),
          peers: %{String.t() => peer()},
          rate: {pos_integer(), pos_integer()},
          secret: secret()
        }

  @seal_seconds 86_400

  ## Settings

  @doc "Returns a new secret, unless a transport of this platform was killed and left its own."
  @spec secret(atom()) :: secret()
  def secret(platform) do
    case get(platform) do
      nil ->
        bytes = :crypto.strong_rand_bytes(32)
        fn -> bytes end

      link ->
        link.secret
    end
  end

  @doc "Stores the settings. `opts` has the transport's options and its `:secret`."
  @spec put(map(), String.t()) :: :ok
  def put(opts, address) do
    peers = Map.new(opts.peers, fn {name, peer} -> {fold(name), Map.put(peer, :name, name)} end)

    :persistent_term.put(term_key(opts.platform), %__MODULE__{
      platform: opts.platform,
      name: opts.name,
      address: address,
      peers: peers,
      rate: opts.rate,
      secret: opts.secret
    })
  end

  @spec get(atom()) :: t() | nil
  def get(platform), do: :persistent_term.get(term_key(platform), nil)

  @doc "Returns the child that erases the settings when the transport stops."
  @spec owner(atom()) :: {module(), term()}
  def owner(platform), do: {TermOwner, term_key(platform)}

  defp term_key(platform), do: {__MODULE__, platform}

  ## Names

  @doc "Puts a name in lower case. FIPA's names match in any letter case."
  @spec fold(String.t()) :: String.t()
  def fold(name), do: String.downcase(name, :ascii)

  @doc """
  Finds the platform of a full name. For our own agent it returns the short name, and for a
  peer's agent the name that our agents know it by.
  """
  @spec locate(t(), String.t()) :: {:home, String.t()} | {:peer, peer(), String.t()} | :unknown
  def locate(link, name) do
    case Names.split(name) do
      {short, platform} -> locate(link, short, fold(platform))
      nil -> :unknown
    end
  end

  defp locate(link, short, platform) do
    peer = link.peers[platform]

    cond do
      platform == fold(link.name) -> {:home, short}
      peer != nil -> {:peer, peer, "#{short}@#{peer.name}"}
      true -> :unknown
    end
  end

  @doc "Returns the AID of our own agent or a peer's. It only ever has configured addresses."
  @spec aid(t(), String.t()) :: AID.t()
  def aid(link, name) do
    found = Names.lookup(Config.get(link.platform), name)

    case Gateway.kind(found) do
      :peer -> %AID{name: name, addresses: peer_addresses(link, name)}
      :none -> home_aid(link, name)
      _our_agent -> home_aid(link, entry(found, :name))
    end
  end

  defp home_aid(link, name), do: %AID{name: "#{name}@#{link.name}", addresses: [link.address]}

  defp peer_addresses(link, name) do
    case locate(link, name) do
      {:peer, peer, _name} -> [URI.to_string(peer.url)]
      _peer_of_another_node -> []
    end
  end

  @doc "Returns `aid/2` as SL's plain data."
  @spec frame(t(), String.t()) :: map()
  def frame(link, name) do
    aid = aid(link, name)
    %{"@type" => "agent-identifier", "name" => aid.name, "addresses" => aid.addresses}
  end

  @doc "Returns the entry that a peer's agent sends as."
  @spec sender(peer(), String.t()) :: Entry.t()
  def sender(peer, name), do: entry(name: name, tenant: peer.tenant)

  ## Seals

  @doc "Signs a `reply_with`, so that for a day this peer can answer this hidden agent."
  @spec seal(t(), String.t(), peer(), String.t()) :: String.t()
  def seal(link, agent, peer, token) do
    expiry = Integer.to_string(System.os_time(:second) + @seal_seconds)
    "re.#{expiry}.#{mac(link, [agent, peer.name, expiry, token])}.#{token}"
  end

  @doc "Returns the token that `seal/4` signed, if the seal is genuine and has not expired."
  @spec unseal(t(), String.t(), peer(), String.t() | nil) :: {:ok, String.t()} | :error
  def unseal(link, agent, peer, sealed) do
    case sealed do
      <<"re.", expiry::binary-10, ".", mac::binary-32, ".", token::binary>> ->
        # Both times have ten digits, so they can be compared as text.
        live? = expiry > Integer.to_string(System.os_time(:second))

        if live? and genuine?(link, [agent, peer.name, expiry, token], mac) do
          {:ok, token}
        else
          :error
        end

      _not_sealed ->
        :error
    end
  end

  @doc "Whether this node's transport made the seal. Other nodes call it."
  @spec sealed_here?(atom(), [String.t()], String.t()) :: boolean()
  def sealed_here?(platform, parts, mac) do
    case get(platform) do
      nil -> false
      link -> :crypto.hash_equals(mac, mac(link, parts))
    end
  end

  # The question may have gone out through another node's transport, which has another secret.
  defp genuine?(%__MODULE__{platform: name}, parts, mac) do
    sealed_here?(name, parts, mac) or
      true in Peers.everywhere(Config.get(name), __MODULE__, :sealed_here?, [name, parts, mac])
  end

  defp mac(link, parts) do
    data = for part <- parts, do: [<<byte_size(part)::32>>, part]
    Base.encode16(:crypto.macN(:hmac, :sha256, link.secret.(), data, 16), case: :lower)
  end
end
