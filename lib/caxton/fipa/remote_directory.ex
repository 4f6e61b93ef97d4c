defmodule Caxton.FIPA.RemoteDirectory do
  @moduledoc false
  # Serves a directory search that has the option `:at`, by asking that peer's DF.

  alias Caxton.{DeliveryError, Message, Options}
  alias Caxton.FIPA.Descriptions
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Ask
  alias Caxton.Platform.Registry.Entry

  @timeout 10_000

  @doc "Returns the peer's capabilities of this name, or all of them if the name is `nil`."
  @spec search(Config.t(), Entry.t(), String.t(), String.t() | nil) ::
          {:ok, [map()]} | {:error, DeliveryError.t()}
  def search(platform, from, peer, name) do
    df = "df@" <> peer

    case Ask.ask(platform, from, [df], request(df, name), %{timeout: @timeout}) do
      {:ok, %{performative: :inform, content: %{"value" => found}}} when is_list(found) ->
        {:ok, capabilities(found, name)}

      {:ok, reply} ->
        detail = "the search got #{reply.performative}: #{Options.show(reply.content)}"
        {:error, %DeliveryError{reason: :noproc, receiver: df, detail: detail}}

      {:error, error} ->
        {:error, error}
    end
  end

  defp request(df, name) do
    services = if name, do: [%{"@type" => "service-description", "type" => name}]

    template =
      Descriptions.with_sets(%{"@type" => "df-agent-description", "services" => services})

    no_limit = %{"@type" => "search-constraints", "max-results" => -1}

    %Message{
      content: %{
        "@type" => "action",
        "actor" => %{"@type" => "agent-identifier", "name" => df},
        "action" => %{"@type" => "search", "@args" => [template, no_limit]}
      },
      language: "fipa-sl0",
      ontology: Descriptions.ontology(),
      protocol: "fipa-request"
    }
  end

  # A description that matches comes whole, with the agent's other services too.
  defp capabilities(descriptions, name) do
    for %{"name" => %{"name" => agent}} = description when is_binary(agent) <- descriptions,
        capability <- Descriptions.capabilities(description),
        name == nil or Descriptions.matches?(name, capability["name"]) do
      Map.put(capability, "agent", agent)
    end
  end
end
