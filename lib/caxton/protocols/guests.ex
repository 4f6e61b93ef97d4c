defmodule Caxton.Protocols.Guests do
  @moduledoc false
  # Serves the host calls that a guest's `ctx.protocols` makes. The guest's side is in
  # native/caxton_engine/js/protocols.js.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, Options, ProtocolError}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Address
  alias Caxton.Platform.Registry.{Entry, Groups}
  alias Caxton.Protocols.{Auction, Dialogue}

  @typedoc """
  `started` is called when this host call has begun, so that the guest's next one can follow it.
  `params` are added to the messages that it sends.
  """
  @type job :: %{:started => (() -> term()), :params => map(), optional(atom()) => term()}

  @protocols Map.new(Dialogue.protocols(), &{Atom.to_string(&1), &1})
  @max_open_nets 64

  @spec serve(Config.t(), Entry.t(), list(), job()) ::
          {:ok, term()} | {:error, Exception.t() | String.t()}
  def serve(platform, from, ["protocol", name, to, content, opts], job)
      when is_map_key(@protocols, name) do
    opts = opts |> options!(Dialogue.options(), job) |> Map.put(:sent, job.started)

    with {:ok, addresses} <- Address.from_guest(to) do
      # The guest gets `[error, reply]`, because a refusal has a reply as well.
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
    opts =
      opts |> options!(Auction.options(), job) |> Map.put(:max_bytes, entry(from, :max_input))

    with {:ok, addresses} <- Address.from_guest(to),
         :ok <- check_open_nets(platform, from) do
      # The auction lasts through several host calls, and ends with the turn.
      auction = Auction.start(platform, from, opts, job.driver)
      id = Native.uuid()
      Groups.join(platform, open_nets(from), auction, id)
      step(platform, from, auction, id, {:open, addresses, content}, job)
    end
  end

  def serve(platform, from, ["award", id, names], job) when is_list(names),
    do: decide(platform, from, id, {:award, names}, job)

  def serve(platform, from, ["again", id, names, content], job) when is_list(names),
    do: decide(platform, from, id, {:again, names, content}, job)

  def serve(_platform, _from, _request, _job), do: {:error, "the host has no such call"}

  defp options!(given, schema, job) do
    opts = Options.from_guest!(given, schema)
    %{opts | params: Map.merge(opts.params || %{}, job.params)}
  end

  defp open_nets(entry(name: name)), do: {:nets, name}

  defp check_open_nets(platform, from) do
    if length(Groups.members(platform, open_nets(from))) < @max_open_nets do
      :ok
    else
      {:error, "too many contract nets are open"}
    end
  end

  defp decide(platform, from, id, decision, job) do
    case List.keyfind(Groups.members(platform, open_nets(from)), id, 1) do
      {auction, ^id, _data} -> step(platform, from, auction, id, decision, job)
      nil -> {:error, "the contract net has ended"}
    end
  end

  defp step(platform, from, auction, id, command, job) do
    job.started.()

    case Auction.step(auction, command) do
      {:choose, bids, round} ->
        {:ok, %{net: id, round: round, bids: for_guest(bids)}}

      ended ->
        Groups.leave(platform, open_nets(from), auction)
        with {:ok, award} <- ended, do: {:ok, award_for_guest(award)}
    end
  end

  defp award_for_guest(award) do
    %{
      award
      | bids: for_guest(award.bids),
        accepted: for_guest(award.accepted),
        results: for_guest(award.results)
    }
  end

  defp for_guest(messages), do: Enum.map(messages, &Guest.fields/1)
end
