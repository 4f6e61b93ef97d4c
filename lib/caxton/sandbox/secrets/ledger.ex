defmodule Caxton.Sandbox.Secrets.Ledger do
  @moduledoc false
  # Decides which of one owner's secrets are kept.
  #
  # The secrets of a call that is under way are `held`, and none of them is evicted. When the call
  # ends they become the newest of the `recent` ones, and the oldest beyond the limits are
  # evicted.

  @max_count 256
  @max_bytes 256 * 1024

  # `recent` has the newest first. `held` gives each secret a number that rises with time.
  @derive {Inspect, only: []}
  defstruct recent: [], held: %{}, releases: 0, owner_ended?: false

  @type t :: %__MODULE__{
          recent: [String.t()],
          held: %{optional(pid()) => %{optional(String.t()) => integer()}},
          releases: non_neg_integer(),
          owner_ended?: boolean()
        }
  @type change :: {t(), evicted :: [String.t()]}

  @doc "Adds a secret that no call holds."
  @spec add(t(), String.t()) :: change()
  def add(ledger, secret), do: renew(ledger, [secret])

  @doc "Adds a secret that stays until `release/2` of its holder."
  @spec hold(t(), pid(), String.t()) :: t()
  def hold(ledger, holder, secret) do
    secrets = Map.get(ledger.held, holder, %{})
    put_in(ledger.held[holder], Map.put(secrets, secret, System.unique_integer([:monotonic])))
  end

  @spec holder?(t(), pid()) :: boolean()
  def holder?(ledger, holder), do: is_map_key(ledger.held, holder)

  @doc """
  Makes a holder's secrets the newest. They all stay, even beyond the limits, until `trim/1`.
  """
  @spec release(t(), pid()) :: change()
  def release(ledger, holder) do
    {secrets, held} = Map.pop!(ledger.held, holder)
    renew(%{ledger | held: held, releases: ledger.releases + 1}, newest_first(secrets))
  end

  @doc "Evicts what is beyond the limits. The newest secret stays, however large it is."
  @spec trim(t()) :: change()
  def trim(ledger), do: evict(ledger, 1)

  @spec over_limit?(t()) :: boolean()
  def over_limit?(ledger), do: count_fitting(ledger.recent, 0, 0) < length(ledger.recent)

  @doc "Whether the owner has ended, and no host call that could still log a secret is running."
  @spec abandoned?(t()) :: boolean()
  def abandoned?(ledger), do: ledger.owner_ended? and ledger.held == %{}

  @doc "Returns every secret, oldest first."
  @spec list(t()) :: [String.t()]
  def list(ledger) do
    held = ledger.held |> Map.values() |> Enum.concat() |> newest_first()
    (held ++ ledger.recent) |> Enum.uniq() |> Enum.reverse()
  end

  defp newest_first(secrets) do
    for {secret, _time} <- List.keysort(Enum.to_list(secrets), 1, :desc), do: secret
  end

  defp renew(ledger, secrets) do
    evict(%{ledger | recent: secrets ++ (ledger.recent -- secrets)}, length(secrets))
  end

  defp evict(ledger, fewest_kept) do
    count = max(count_fitting(ledger.recent, 0, 0), fewest_kept)
    {kept, dropped} = Enum.split(ledger.recent, count)
    {%{ledger | recent: kept}, Enum.reject(dropped, &held?(ledger, &1))}
  end

  defp held?(ledger, secret) do
    Enum.any?(ledger.held, fn {_holder, secrets} -> is_map_key(secrets, secret) end)
  end

  defp count_fitting([secret | older], count, bytes)
       when count < @max_count and bytes + byte_size(secret) <= @max_bytes do
    count_fitting(older, count + 1, bytes + byte_size(secret))
  end

  defp count_fitting(_rest, count, _bytes), do: count
end
