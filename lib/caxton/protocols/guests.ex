defmodule Caxton.Protocols.Guests do
  @moduledoc false
  # The protocols as a guest calls them, through `js/protocols.js`.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, Options, ProtocolError}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Address
  alias Caxton.Platform.Registry.{Entry, Groups}
  alias Caxton.Protocols.{Auction, Dialogue}

  @protocols Map.new(Dialogue.protocols(), &{Atom.to_string(&1), &1})
  @max_open_nets 64

  @spec serve(Config.t(), Entry.t(), list(), %{
          :started => (() -> term()),
          :params => map(),
          optional(atom()) => term()
        }) ::
          {:ok, term()} | {:error, Exception.t() | String.t()}
  def serve(platform, from, ["protocol", name, to, content, opts], job)
      when is_map_key(@protocols, name) do
    opts =
      opts
      |> Options.from_guest!(Dialogue.options())
      |> with_params(job)
      |> Map.put(:sent, job.started)

    with {:ok, addresses} <- Address.from_guest(to) do
      case Dialogue.run(platform, from, @protocols[name], addresses, content, opts) do
        {:ok, message} ->
          {:ok, [nil, Guest.fields(message)]}

        {:error, %ProtocolError{} = error} ->
          {:ok, [[error.reason, Exception.message(error)], Guest.fields(error.reply)]}

        {:error, error} ->
          {:error, error}
      end
    end
  end

  def serve(platform, from, ["contractNet", to, content, opts], job) do
    opts = opts |> Options.from_guest!(Auction.options()) |> with_params(job)
    opts = Map.put(opts, :max_bytes, entry(from, :max_input))
    # The process that drives the turn, and ends with it.
    [turn | _] = Process.get(:"$callers")

    with {:ok, addresses} <- Address.from_guest(to),
         true <-
           length(Groups.members(platform, nets(from))) < @max_open_nets ||
             {:error, "too many contract nets are open"} do
      {auction, id} =
        {Auction.start(platform, from, addresses, content, opts, turn), Native.uuid()}

      Groups.join(platform, nets(from), auction, id)
      step(platform, from, {auction, id}, :open, job)
    end
  end

  def serve(platform, from, ["award", id, names], job) when is_list(names),
    do: decide(platform, from, id, {:award, names}, job)

  def serve(platform, from, ["again", id, names, content], job) when is_list(names),
    do: decide(platform, from, id, {:again, names, content}, job)

  def serve(_platform, _from, _request, _job), do: {:error, "the host has no such call"}

  defp with_params(opts, job), do: %{opts | params: Map.merge(opts.params || %{}, job.params)}

  defp nets(entry(name: name)), do: {:nets, name}

  defp decide(platform, from, id, decision, job) do
    case List.keyfind(Groups.members(platform, nets(from)), id, 1) do
      {auction, ^id, _data} -> step(platform, from, {auction, id}, decision, job)
      nil -> {:error, "the contract net has ended"}
    end
  end

  defp step(platform, from, {auction, id}, event, job) do
    job.started.()

    with {:choose, bids, round} <- Auction.step(auction, event) do
      {:ok, %{net: id, round: round, bids: Enum.map(bids, &Guest.fields/1)}}
    else
      ended ->
        Groups.leave(platform, nets(from), auction)

        with {:ok, award} <- ended do
          {:ok,
           Map.merge(
             award,
             Map.new(
               [:bids, :accepted, :results],
               &{&1, Enum.map(award[&1], fn message -> Guest.fields(message) end)}
             )
           )}
        end
    end
  end
end
