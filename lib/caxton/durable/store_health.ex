defmodule Caxton.Durable.StoreHealth do
  @moduledoc false
  # Finds out within a second or two whether a platform's store works.

  alias Caxton.{Bounded, Deadline, StoreError}
  alias Caxton.Durable.Records
  alias Caxton.Platform.{Config, Flags}
  alias Caxton.Store.{Binaries, Opened}

  @key "caxton/health"
  @check_timeout 1_000
  # Checks within this many milliseconds share one write, since anybody may ask for the health.
  @check_lasts 100
  @boot_timeout 2_000
  # Agents that boot one after another need not each find out that the store hangs.
  @hang_lasts 10_000

  @doc "Writes to a durable store, since one that is full can still be read, and reads any other."
  @spec check(Config.t()) :: :ok | {:error, StoreError.t()}
  def check(platform) do
    with {result, until} <- Flags.get(platform, :store_health),
         false <- Deadline.passed?(until) do
      result
    else
      _none_or_old ->
        result = probe(platform.name)
        Flags.put(platform, :store_health, {result, Deadline.new(@check_lasts)})
        result
    end
  end

  @doc "Whether the store gives no answer at all, so that a boot must not wait for it."
  @spec hangs?(Config.t()) :: boolean()
  def hangs?(platform) do
    cond do
      not Deadline.passed?(Flags.get(platform, :store_hangs_until) || Deadline.new(0)) ->
        true

      Bounded.run(fn -> Binaries.get(platform.name, [@key]) end, @boot_timeout) == :timeout ->
        Flags.put(platform, :store_hangs_until, Deadline.new(@hang_lasts))
        true

      true ->
        false
    end
  end

  @doc "Returns the error for a store that has not answered."
  @spec silence() :: StoreError.t()
  def silence, do: %StoreError{reason: :backend, detail: "it does not answer"}

  defp probe(store) do
    case Bounded.run(fn -> touch(store) end, @check_timeout) do
      {:ok, {:error, error}} -> {:error, error}
      {:ok, _success} -> :ok
      :timeout -> {:error, silence()}
    end
  end

  defp touch(store) do
    if Opened.durable?(store) do
      Binaries.put(store, [{@key, Records.pack(true)}], 1)
    else
      Binaries.get(store, [@key])
    end
  end
end
