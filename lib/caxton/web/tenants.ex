defmodule Caxton.Web.Tenants do
  @moduledoc false
  # The actions on tenants. In a path, `*` stands for the defaults of all tenants.
  #
  # An identity with a tenant may read its own, and change none. A change goes to every node that
  # the platform reaches now.

  alias Caxton.{Native, Options, Tenant}
  alias Caxton.Durable.StoreQuota
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Tenant.Settings
  alias Caxton.Web.{Call, Error, Identity, Response}

  # How old a figure for the bytes in the store may be, and how long an answer waits for a new one.
  @one_tenant [max_age: 10_000, timeout: 5_000]
  @many_tenants [max_age: 60_000, timeout: 200]

  @spec tenants(Call.t()) :: Call.result()
  def tenants(call) do
    {page, rest} =
      call.identity.tenant
      |> visible()
      |> Enum.drop_while(&(is_map_key(call.query, "after") and &1 <= call.query["after"]))
      |> Enum.split(Call.limit!(call, 1_000))

    tenants = for {name, usage} <- usages(call.platform, page), do: describe(name, usage)
    {:ok, Response.json(200, %{tenants: tenants, next: if(rest != [], do: List.last(page))})}
  end

  @spec tenant(Call.t()) :: Call.result()
  def tenant(call) do
    if Identity.sees?(call.identity, call.id) do
      {:ok, Response.json(200, describe_one(call))}
    else
      {:error, Error.new(404, :not_found, "there is no tenant #{Options.show(call.id)}")}
    end
  end

  @spec put_tenant(Call.t()) :: Call.result()
  def put_tenant(call) do
    change(call, :put, [subject(call.id), settings!(call.body)])
  end

  @spec delete_tenant(Call.t()) :: Call.result()
  def delete_tenant(%Call{id: "*", query: %{"erase" => "true"}}) do
    raise ArgumentError, "erase=true needs the name of one tenant"
  end

  def delete_tenant(%Call{query: %{"erase" => "true"}} = call) do
    with :ok <- Tenant.erase(call.id, platform: call.platform.name) do
      change(call, :delete, [call.id])
    end
  end

  def delete_tenant(%Call{query: %{"erase" => other}}) when other != "false" do
    raise ArgumentError, "erase must be true or false"
  end

  def delete_tenant(call), do: change(call, :delete, [subject(call.id)])

  @doc "Returns the names of the tenants that an identity of this tenant may see."
  @spec visible(String.t() | :host | nil) :: [String.t()]
  def visible(:host), do: Tenant.list()
  def visible(tenant), do: List.wrap(tenant)

  @doc "Returns each tenant's usage, with the bytes in this platform's store."
  @spec usages(Config.t(), [String.t()]) :: [{String.t(), Tenant.usage()}]
  def usages(platform, names) do
    bytes = StoreQuota.bytes(platform, names, @many_tenants)
    Enum.zip_with(names, bytes, &{&1, usage(&1, &2)})
  end

  # This node goes first, so that a wrong setting raises here.
  defp change(call, function, arguments) do
    :ok = apply(Tenant, function, arguments)
    others = Peers.view(call.platform).nodes -- [node()]
    reached = Enum.filter(others, &(Peers.call(&1, Tenant, function, arguments) == {:ok, :ok}))
    described = Map.put(describe_one(call), :nodes, [node() | reached])
    {:ok, Response.json(200, described), %{of_tenant: call.id, settings: described.settings}}
  end

  defp describe_one(%Call{id: "*"}), do: %{name: "*", settings: Map.new(Tenant.get(:default))}

  defp describe_one(%Call{id: name, platform: platform}) do
    [bytes] = StoreQuota.bytes(platform, [name], @one_tenant)
    describe(name, usage(name, bytes))
  end

  defp describe(name, usage), do: %{name: name, settings: Map.new(Tenant.get(name)), usage: usage}

  defp usage(name, store_bytes), do: Map.put(Native.tenant_usage(name), :store_bytes, store_bytes)

  defp subject("*"), do: :default
  defp subject(name), do: name

  defp settings!(body) do
    body = Map.new(body, fn {name, value} -> {name, from_json(name, value)} end)
    for {name, value} <- Options.from_guest!(body, Settings.options()), value, do: {name, value}
  end

  defp from_json(name, "infinity") when name != "prefix", do: :infinity
  defp from_json(_name, value), do: value
end
