defmodule Caxton.FIPA.Link do
  @moduledoc false
  # A running transport's settings, and how names differ between its two sides.

  import Caxton.Platform.Registry.Entry

  alias Caxton.FIPA.AID
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names}

  # `secret` is behind a function, so that no crash report prints it.
  defstruct [:platform, :name, :address, :peers, :rate, :secret]

  @type peer :: %{
          :name => String.t(),
          :url => URI.t(),
          :tenant => String.t() | nil,
          optional(atom()) => term()
        }
  @type t :: %__MODULE__{
          platform: atom(),
          name: String.t(),
          address: String.t(),
          peers: %{String.t() => peer()}
        }

  @reply_seconds 86_400

  @spec put(map(), String.t()) :: :ok
  def put(opts, address) do
    secret = :crypto.strong_rand_bytes(32)
    peers = Map.new(opts.peers, fn {name, peer} -> {fold(name), Map.put(peer, :name, name)} end)

    link = %__MODULE__{
      platform: opts.platform,
      name: opts.name,
      address: address,
      peers: peers,
      rate: opts.rate
    }

    # After a restart, replies to what was sent before still pass.
    :persistent_term.put({__MODULE__, opts.platform}, %{
      link
      | secret: Map.get(get(opts.platform) || %{}, :secret, fn -> secret end)
    })
  end

  @spec get(atom()) :: t() | nil
  def get(platform), do: :persistent_term.get({__MODULE__, platform}, nil)

  @spec fold(String.t()) :: String.t()
  def fold(name), do: String.downcase(name, :ascii)

  @doc "Whose a full name is: ours, with its short name; or a peer's, with the name that our agents know it by."
  @spec place(t(), String.t()) :: {:home, String.t()} | {:peer, peer(), String.t()} | :unknown
  def place(link, name) do
    case Names.split(name) do
      nil -> :unknown
      {short, platform} -> place(link, short, fold(platform))
    end
  end

  @doc "One of our names, or a peer's agent, as others know it. Only configured addresses are ever given."
  @spec aid(t(), String.t()) :: AID.t()
  def aid(link, name) do
    case Names.lookup(Config.get(link.platform), name) do
      entry(door: {:peer, _module}) ->
        %AID{
          name: name,
          addresses: for({:peer, peer, _name} <- [place(link, name)], do: URI.to_string(peer.url))
        }

      entry(name: own) ->
        %AID{name: "#{own}@#{link.name}", addresses: [link.address]}

      nil ->
        %AID{name: "#{name}@#{link.name}", addresses: [link.address]}
    end
  end

  @doc "The same in SL's plain data."
  @spec frame(t(), String.t()) :: map()
  def frame(link, name) do
    with aid <- aid(link, name) do
      %{"@type" => "agent-identifier", "name" => aid.name, "addresses" => aid.addresses}
    end
  end

  @doc "A peer's agent, as a sender."
  @spec sender(peer(), String.t()) :: Entry.t()
  def sender(peer, name), do: entry(name: name, tenant: peer.tenant)

  @doc "A `reply_with` by which, for a day, that peer can answer an agent that is not exported."
  @spec seal(t(), String.t(), peer(), String.t()) :: String.t()
  def seal(link, agent, peer, token) do
    until = "#{System.os_time(:second) + @reply_seconds}"
    "re.#{until}.#{mac(link, [agent, peer.name, until, token])}.#{token}"
  end

  @spec unseal(t(), String.t(), peer(), String.t() | nil) :: {:ok, String.t()} | :error
  def unseal(
        link,
        agent,
        peer,
        <<"re.", until::binary-10, ?., mac::binary-32, ?., token::binary>>
      ) do
    seal = [link.platform, [agent, peer.name, until, token], mac]

    # The question may have gone out through another node's transport.
    if until > "#{System.os_time(:second)}" and
         (apply(__MODULE__, :sealed_here?, seal) or
            true in Peers.everywhere(Config.get(link.platform), __MODULE__, :sealed_here?, seal)),
       do: {:ok, token},
       else: :error
  end

  def unseal(_link, _agent, _peer, _token), do: :error

  @spec sealed_here?(atom(), [String.t()], String.t()) :: boolean()
  def sealed_here?(platform, parts, mac),
    do:
      with(%__MODULE__{} = link <- get(platform), do: :crypto.hash_equals(mac, mac(link, parts))) ==
        true

  defp place(link, short, platform) do
    cond do
      platform == fold(link.name) -> {:home, short}
      peer = link.peers[platform] -> {:peer, peer, "#{short}@#{peer.name}"}
      true -> :unknown
    end
  end

  defp mac(link, parts) do
    Base.encode16(
      :crypto.macN(
        :hmac,
        :sha256,
        link.secret.(),
        Enum.map(parts, &[<<byte_size(&1)::32>>, &1]),
        16
      ),
      case: :lower
    )
  end
end
