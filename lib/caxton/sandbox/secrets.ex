defmodule Caxton.Sandbox.Secrets do
  @moduledoc false
  # The secrets that each process's guests have been given, for as long as that process lives. They are kept apart so
  # that no guest can test a guess at another's by seeing it redacted.

  use GenServer

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_opts), do: GenServer.start_link(__MODULE__, nil, name: __MODULE__)

  @spec note(pid(), String.t()) :: String.t()
  def note(owner, secret) do
    if not :ets.member(__MODULE__, owner), do: send(__MODULE__, {:watch, owner})
    # Also as JSON and the console write it.
    {:ok, json} = Caxton.Codec.to_json(secret)

    :ets.insert(
      __MODULE__,
      for(
        form <- [secret, binary_part(json, 1, byte_size(json) - 2)],
        form != "",
        do: {owner, form}
      )
    )

    secret
  end

  @spec redact(text, pid()) :: text when text: String.t() | nil
  def redact(text, owner) do
    secrets =
      if text && :ets.whereis(__MODULE__) != :undefined,
        do: :ets.lookup(__MODULE__, owner),
        else: []

    if secrets == [],
      do: text,
      else: String.replace(text, Enum.map(secrets, &elem(&1, 1)), "[secret]")
  end

  @doc "As `redact/2`, for a wire, whose lengths must stay."
  @spec mask(binary(), pid()) :: binary()
  def mask(wire, owner) do
    Enum.reduce(:ets.lookup(__MODULE__, owner), wire, fn {_owner, secret}, wire ->
      :binary.replace(wire, secret, :binary.copy("*", byte_size(secret)), [:global])
    end)
  end

  @impl true
  def init(nil),
    do: {:ok, :ets.new(__MODULE__, [:bag, :public, :named_table, read_concurrency: true])}

  @impl true
  def handle_info({:watch, owner}, table) do
    Process.monitor(owner)
    {:noreply, table}
  end

  def handle_info({:DOWN, _monitor, :process, owner, _reason}, table) do
    :ets.delete(table, owner)
    {:noreply, table}
  end
end
