defmodule Caxton.FIPA.RemoteDirectory do
  @moduledoc false
  # A search of our directory with `at:`, put to a peer's DF.

  alias Caxton.{DeliveryError, Message, Options}
  alias Caxton.FIPA.Descriptions
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Ask
  alias Caxton.Platform.Registry.Entry

  @spec search(Config.t(), Entry.t(), String.t(), String.t() | nil) ::
          {:ok, [map()]} | {:error, DeliveryError.t()}
  def search(platform, from, peer, name) do
    df = "df@" <> peer

    template = %{
      "@type" => "df-agent-description",
      "services" => name && [%{"@type" => "service-description", "type" => name}]
    }

    search = %{
      "@type" => "search",
      "@args" => [
        Descriptions.with_sets(template),
        %{"@type" => "search-constraints", "max-results" => -1}
      ]
    }

    content = %{
      "@type" => "action",
      "actor" => %{"@type" => "agent-identifier", "name" => df},
      "action" => search
    }

    request = %Message{
      content: content,
      language: "fipa-sl0",
      ontology: Descriptions.ontology(),
      protocol: "fipa-request"
    }

    case Ask.ask(platform, from, [df], request, %{timeout: 10_000}) do
      {:ok, %{performative: :inform, content: %{"value" => found}}} when is_list(found) ->
        {:ok,
         for(
           %{"name" => %{"name" => agent}} = description when is_binary(agent) <- found,
           capability <- Descriptions.capabilities(description),
           name == nil or Descriptions.matches?(name, capability["name"]),
           do: Map.put(capability, "agent", agent)
         )}

      {:ok, reply} ->
        {:error,
         %DeliveryError{
           reason: :noproc,
           receiver: df,
           detail: "the search got #{reply.performative}: #{Options.show(reply.content)}"
         }}

      {:error, error} ->
        {:error, error}
    end
  end
end
