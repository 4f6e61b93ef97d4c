defmodule Caxton.Agent.Wishes do
  @moduledoc false
  # A guest's own requests to move or to be copied. It hears of one that fails by a `failure` from `ams`.

  alias Caxton.{Message, MigrationError}
  alias Caxton.Agent.{Spec, State, Turn}
  alias Caxton.Migration.Source
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.Entry

  @opts %{timeout: 60_000, force: false, by_guest: true}

  @spec change(State.t(), Turn.wish()) :: {:ok, tuple()} | {:error, MigrationError.t()}
  def change(life, {:move, node}),
    do: with({:ok, node} <- find(life, node), do: {:ok, {:move, node, @opts}})

  def change(life, {:clone, name, node}) do
    with {:ok, node} <- find(life, node || "#{node()}"), do: {:ok, {:clone, name, node, @opts}}
  end

  @doc "For an agent that is stopping: makes the copies that it has asked for."
  @spec bequeath(State.t()) :: State.t()
  def bequeath(life) do
    for {:clone, _name, _node} = wish <- life.wishes, reduce: %{life | wishes: []} do
      life ->
        {result, life} =
          case change(life, wish) do
            {:ok, {:clone, name, node, opts}} -> Source.clone(life, name, node, opts)
            error -> {error, life}
          end

        report(life, result)
        life
    end
  end

  @spec report(State.t(), term()) :: term()
  def report(life, {:error, {:already_started, _pid}}),
    do:
      report(
        life,
        {:error, %MigrationError{reason: :refused, detail: "an agent has the copy's name"}}
      )

  def report(%{spec: spec}, {:error, error}) do
    content = %{
      "error" => "#{Map.get(error, :reason, :refused)}",
      "message" => Exception.message(error)
    }

    Router.send(Config.get(spec.platform), Entry.system("ams"), [Spec.name(spec)], %Message{
      performative: :failure,
      content: content
    })
  end

  def report(_life, _success), do: :ok

  defp find(life, text), do: Peers.named(Config.get(life.spec.platform), text)
end
