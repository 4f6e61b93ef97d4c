defmodule Caxton.Web.MCP.Offers do
  @moduledoc false
  # Groups the capabilities that an identity sees into MCP tools, and names those.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups}
  alias Caxton.Web.Identity

  @typedoc "An agent, and the capability as it offers it."
  @type offer :: {Entry.t(), Capabilities.t()}

  @doc """
  Returns the offers of each tool, by the agents' names. No tool gets a name in `reserved`.

  All the offers of one tool are of one tenant. If several tenants offer a name, each one's tool
  begins with that tenant's name, so that none can take the calls that are meant for another.
  """
  @spec by_tool(Config.t(), Identity.t(), [String.t()]) :: %{String.t() => [offer()]}
  def by_tool(platform, identity, reserved) do
    offers =
      for {entry(tenant: tenant) = agent, {_tenant, capability}} <-
            Groups.visible_members(platform, identity.tenant, {:capability, :_}),
          Identity.sees?(identity, tenant),
          do: {agent, capability}

    groups =
      offers
      |> Enum.sort_by(fn {entry(name: name), _capability} -> name end)
      |> Enum.group_by(fn {entry(tenant: tenant), capability} ->
        {capability["name"], if(is_binary(tenant), do: tenant)}
      end)

    tenants = Enum.frequencies_by(Map.keys(groups), fn {name, _tenant} -> name end)

    Map.new(groups, fn {{name, tenant} = key, offers} ->
      cond do
        tenant != nil and tenants[name] > 1 ->
          {unique_name("#{tenant}.#{name}", key), offers}

        name =~ ~r/\A[a-zA-Z0-9_.-]{1,64}\z/ and name not in reserved and not marked?(name) ->
          {name, offers}

        true ->
          {unique_name(name, key), offers}
      end
    end)
  end

  # A name that we make ends in a hash. A capability whose own name ends so gets another.
  defp unique_name(text, {name, tenant}) do
    <<hash::binary-6, _rest::binary>> = :crypto.hash(:sha256, [tenant || "", 0, name])
    plain = text |> String.replace(~r/[^a-zA-Z0-9_.-]/u, "_") |> String.slice(0, 50)
    "#{plain}--#{Base.encode16(hash, case: :lower)}"
  end

  defp marked?(name), do: name =~ ~r/--[0-9a-f]{12}\z/

  @doc "Chooses the least loaded among the agents whose schemas are those that the tool lists."
  @spec best(Config.t(), Entry.t(), [offer()]) :: offer()
  def best(platform, asker, [{_agent, listed} = first | _others] = offers) do
    schemas = &Map.take(&1, ["input", "output"])

    fitting =
      for {entry(name: name), capability} = offer <- offers,
          schemas.(capability) == schemas.(listed),
          into: %{} do
        {name, offer}
      end

    providers = Capabilities.providers(platform, asker, listed["name"])
    Enum.find_value(providers, first, fn entry(name: name) -> fitting[name] end)
  end
end
