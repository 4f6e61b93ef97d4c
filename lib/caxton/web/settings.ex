defmodule Caxton.Web.Settings do
  @moduledoc false
  # An API's options, which each request reads directly.

  alias Caxton.Web.{Identity, Token}

  @type t :: %{:name => atom(), :platform => atom(), optional(atom()) => term()}

  @spec new!(map()) :: t()
  def new!(opts) do
    roles = Map.merge(Identity.roles(), opts.roles)

    if not is_list(opts.keys),
      do: raise(ArgumentError, "the option :keys must be a list of keyword lists")

    %{
      opts
      | roles: roles,
        keys: Map.new(opts.keys, &key!(&1, roles)),
        certificates:
          Map.new(opts.certificates, fn {name, identity} ->
            {name, Identity.new!(identity, name, roles)}
          end),
        jwt: opts.jwt && Token.rules!(opts.jwt)
    }
  end

  @spec put(t()) :: t()
  def put(settings), do: tap(settings, &:persistent_term.put({__MODULE__, settings.name}, &1))

  @doc "`nil` unless it is running."
  @spec get(atom()) :: t() | nil
  def get(name), do: Process.whereis(name) && :persistent_term.get({__MODULE__, name}, nil)

  @doc "Keys are kept and looked up by this, so the time of a lookup says nothing about them."
  @spec digest(binary()) :: binary()
  def digest(key), do: :crypto.hash(:sha256, key)

  @doc "One of the API's processes."
  @spec via(atom(), atom()) :: GenServer.name()
  def via(name, part), do: {:via, Registry, {Caxton.Registry, {__MODULE__, name, part}}}

  defp key!(given, roles) do
    with true <- Keyword.keyword?(given),
         {<<_, _::binary>> = key, identity} <- Keyword.pop(given, :key) do
      {digest(key),
       Identity.new!(
         identity,
         "key " <> Base.encode16(binary_part(digest(digest(key)), 0, 4), case: :lower),
         roles
       )}
    else
      _ ->
        raise ArgumentError,
              "each of the option :keys must be a keyword list with a :key that is a string"
    end
  end
end
