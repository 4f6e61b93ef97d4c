defmodule Caxton.Web.Settings do
  @moduledoc false
  # An API's options. They are in a persistent term, so a request reads them without a call.

  alias Caxton.Web.{Identity, TermOwner, TokenRules}

  defstruct [
    :name,
    :platform,
    :keys,
    :jwt,
    :certificates,
    :authenticate,
    :roles,
    :signers,
    :durable,
    :audit,
    :rate,
    :max_body,
    :max_deploy,
    :listen
  ]

  @typedoc "`keys` is by each key's `digest/1`, and `certificates` is by common name."
  @type t :: %__MODULE__{
          name: atom(),
          platform: atom(),
          keys: %{binary() => Identity.t()},
          jwt: TokenRules.t() | nil,
          certificates: %{String.t() => Identity.t()},
          authenticate: (term() -> term()) | nil,
          roles: Identity.roles(),
          signers: list(),
          durable: boolean(),
          audit: Caxton.Audit.Writer.sink() | {module(), keyword()},
          rate: {pos_integer(), pos_integer()},
          max_body: pos_integer(),
          max_deploy: pos_integer(),
          listen: map() | nil
        }

  @spec new!(map()) :: t()
  def new!(opts) do
    roles = Map.merge(Identity.roles(), opts.roles)

    struct!(__MODULE__, %{
      opts
      | roles: roles,
        keys: keys!(opts.keys, roles),
        certificates: certificates!(opts.certificates, roles),
        jwt: if(opts.jwt, do: TokenRules.new!(opts.jwt))
    })
  end

  @spec put(t()) :: :ok
  def put(settings), do: :persistent_term.put(term_key(settings.name), settings)

  @doc "Returns the child that erases the settings when the API stops."
  @spec owner(atom()) :: {module(), term()}
  def owner(name), do: {TermOwner, term_key(name)}

  @doc "Returns `nil` unless the API is running."
  @spec get(atom()) :: t() | nil
  def get(name) do
    if Process.whereis(name), do: :persistent_term.get(term_key(name), nil)
  end

  @doc "Hashes a key. Keys are looked up by hash, so a lookup's duration reveals nothing of them."
  @spec digest(binary()) :: binary()
  def digest(key), do: :crypto.hash(:sha256, key)

  @doc "Returns the name of one of the API's processes."
  @spec via(atom(), atom()) :: GenServer.name()
  def via(name, role), do: {:via, Registry, {Caxton.Registry, {__MODULE__, name, role}}}

  defp term_key(name), do: {__MODULE__, name}

  defp certificates!(certificates, roles) do
    Map.new(certificates, fn {name, identity} -> {name, Identity.new!(identity, name, roles)} end)
  end

  defp keys!(keys, roles) when is_list(keys), do: Map.new(keys, &key!(&1, roles))

  defp keys!(_other, _roles),
    do: raise(ArgumentError, "the option :keys must be a list of keyword lists")

  defp key!(given, roles) do
    key = if Keyword.keyword?(given), do: given[:key]

    if not is_binary(key) or key == "" do
      raise ArgumentError,
            "each of the option :keys must be a keyword list with a :key that is a string"
    end

    {digest(key), Identity.new!(Keyword.delete(given, :key), default_name(key), roles)}
  end

  # The name goes into the audit log, so it shows neither the key nor the hash that finds it.
  defp default_name(key) do
    <<fingerprint::binary-4, _::binary>> = digest(digest(key))
    "key " <> Base.encode16(fingerprint, case: :lower)
  end
end
