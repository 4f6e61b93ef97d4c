defmodule Caxton.Platform.Delivery.SharedContent do
  @moduledoc false
  # The large content of a message with many receivers, encoded once for all their mailboxes.
  #
  # It counts against the memory of its sender's tenant, until the last receiver has let go of it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, Message, Native}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Registry.Entry

  @enforce_keys [:wire, :fits_from]
  defstruct @enforce_keys

  @typedoc "The message is known to fit every receiver whose `max_input` is `fits_from` or more."
  @type t :: %__MODULE__{wire: binary(), fits_from: pos_integer()}

  @min_bytes 4 * 1024
  # The receiver's name and the topic are added later, and may take this many bytes as JSON.
  @room_for_address 4 * 1024
  # A larger content is copied on a dirty scheduler.
  @max_quick_copy 64 * 1024
  @max_wave 250
  @max_wave_bytes 32 * 1024 * 1024

  @doc """
  Encodes the content for these targets.

  It returns nil if sharing is not worthwhile or not possible. Each receiver then gets a copy of its
  own, or an error of its own.
  """
  @spec new(Entry.t(), Message.t(), [tuple()]) :: t() | nil
  def new(_from, _message, []), do: nil
  def new(_from, _message, [_only_target]), do: nil

  def new(from, message, targets) do
    limits = for {:ok, entry(kind: :guest, node: nil, max_input: limit), _} <- targets, do: limit

    if match?([_, _ | _], limits) and :erlang.external_size(message.content) >= @min_bytes do
      limit = limits |> Enum.uniq() |> Enum.sort() |> Enum.find(&fits?(message, &1))
      if limit, do: share(from, Codec.encode!(Guest.content(message)), limit)
    end
  end

  @doc "Encodes a message for a receiver with this `max_input`, with the shared content if it can."
  @spec encode(Message.t(), pos_integer(), t() | nil) ::
          {:ok, binary() | [binary()]} | {:error, Caxton.RuntimeError.t()}
  def encode(message, limit, %__MODULE__{wire: content, fits_from: least}) when limit >= least do
    {:ok, Guest.encode_around(message, content)}
  end

  def encode(message, limit, _none), do: Guest.encode(message, limit)

  @doc "Returns how many durable receivers may store a message of this size at once."
  @spec wave(non_neg_integer()) :: pos_integer()
  def wave(bytes), do: @max_wave_bytes |> div(bytes + 1) |> max(1) |> min(@max_wave)

  defp fits?(message, limit) do
    limit > @room_for_address and
      match?({:ok, _}, Guest.encode(message, limit - @room_for_address))
  end

  defp share(entry(tenant: tenant), wire, limit) do
    tenant = if tenant != :host, do: tenant

    shared =
      if byte_size(wire) > @max_quick_copy do
        Native.share_mail_slow(tenant, wire)
      else
        Native.share_mail(tenant, wire)
      end

    case shared do
      {:ok, wire} -> %__MODULE__{wire: wire, fits_from: limit}
      {:error, _no_memory} -> nil
    end
  end
end
