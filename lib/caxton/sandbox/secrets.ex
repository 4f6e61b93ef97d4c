defmodule Caxton.Sandbox.Secrets do
  @moduledoc false
  # Remembers the secrets that guests have been given, and masks them.
  #
  # Secrets belong to an owner, which is an agent or the caller of `Caxton.run/3`, and are
  # forgotten when it ends. Owners are kept apart so that no guest can test a guess at another's
  # secret by seeing it masked. `Ledger` decides which of an owner's secrets are kept.
  #
  # This process makes every change. Masking reads its table directly, where a row is
  # `{{owner, secret}, spellings}`.

  use GenServer

  alias Caxton.{Codec, Processes}
  alias Caxton.Sandbox.Secrets.{Ledger, Masking}

  defstruct ledgers: %{}

  @typep t :: %__MODULE__{ledgers: %{optional(pid()) => Ledger.t()}}

  @table __MODULE__
  # An agent masks the record of a failed turn after the call has ended. So a call that was given
  # more secrets than the limit keeps them all for this many milliseconds more.
  @excess_lifetime 5_000

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_opts), do: GenServer.start_link(__MODULE__, nil, name: __MODULE__)

  @doc """
  Remembers a secret of `owner`, and returns it.

  `holder` is a process that lives as long as the call which was given the secret. The secret is
  not evicted while its holder lives.
  """
  @spec note(pid(), String.t(), pid() | nil) :: String.t()
  def note(owner, secret, holder \\ nil)
  def note(_owner, "", _holder), do: ""

  def note(owner, secret, holder) do
    # A secret that is part of a larger binary would keep all of that binary alive.
    copy = :binary.copy(secret)
    :ok = GenServer.call(__MODULE__, {:note, owner, copy, spellings(copy), holder}, :infinity)
    secret
  end

  @doc "Returns the secrets of `owner`, oldest first. Noting them in that order keeps their ages."
  @spec list(pid()) :: [String.t()]
  def list(owner), do: GenServer.call(__MODULE__, {:list, owner}, :infinity)

  @doc "Replaces each secret of `owner` with `[secret]`."
  @spec redact(text, pid()) :: text when text: String.t() | nil
  def redact(nil, _owner), do: nil
  def redact(text, owner), do: Masking.redact(text, spellings_of(owner))

  @doc "Applies `redact/2` to every binary inside a term."
  @spec redact_term(term, pid()) :: term when term: term()
  def redact_term(term, owner), do: Masking.redact_term(term, spellings_of(owner))

  @doc "Overwrites each secret of `owner` with stars, so that the lengths in a wire stay right."
  @spec mask(binary(), pid()) :: binary()
  def mask(wire, owner), do: Masking.overwrite(wire, spellings_of(owner))

  # A secret is also looked for as JSON, the guest's console and `inspect/1` escape it.
  defp spellings(secret) do
    inspected = inspect(secret, binaries: :as_strings, printable_limit: :infinity)

    case Codec.to_json(secret) do
      {:ok, json} -> Enum.uniq([secret, unquoted(json), unquoted(inspected)])
      {:error, _not_text} -> [secret, unquoted(inspected)]
    end
  end

  defp unquoted(text), do: binary_part(text, 1, byte_size(text) - 2)

  # Compiling needs no running application, so there may be no table.
  defp spellings_of(owner) do
    case :ets.whereis(@table) do
      :undefined -> []
      table -> table |> :ets.select([{{{owner, :_}, :"$1"}, [], [:"$1"]}]) |> Enum.concat()
    end
  end

  @impl true
  def init(nil) do
    Processes.label({:caxton_secrets, node()})
    :ets.new(@table, [:ordered_set, :named_table, read_concurrency: true])
    {:ok, %__MODULE__{}}
  end

  @impl true
  def handle_call({:note, owner, secret, spellings, holder}, _from, state) do
    ledger = Map.get_lazy(state.ledgers, owner, fn -> open_ledger(owner) end)
    :ets.insert(@table, {{owner, secret}, spellings})
    {:reply, :ok, save(state, owner, add(ledger, owner, secret, holder))}
  end

  def handle_call({:list, owner}, _from, state) do
    {:reply, Ledger.list(Map.get(state.ledgers, owner, %Ledger{})), state}
  end

  @impl true
  def handle_info({{:holder_ended, owner}, _monitor, :process, holder, _reason}, state) do
    {ledger, evicted} = Ledger.release(Map.fetch!(state.ledgers, owner), holder)

    if Ledger.over_limit?(ledger) do
      Process.send_after(self(), {:trim, owner, ledger.releases}, @excess_lifetime)
    end

    {:noreply, save(state, owner, {ledger, evicted})}
  end

  def handle_info({:owner_ended, _monitor, :process, owner, _reason}, state) do
    ledger = Map.fetch!(state.ledgers, owner)
    {:noreply, save(state, owner, {%{ledger | owner_ended?: true}, []})}
  end

  def handle_info({:trim, owner, releases}, state) do
    case state.ledgers do
      %{^owner => %Ledger{releases: ^releases} = ledger} ->
        {:noreply, save(state, owner, Ledger.trim(ledger))}

      _trimmed_since ->
        {:noreply, state}
    end
  end

  defp open_ledger(owner) do
    :erlang.monitor(:process, owner, tag: :owner_ended)
    %Ledger{}
  end

  defp add(ledger, _owner, secret, nil), do: Ledger.add(ledger, secret)

  defp add(ledger, owner, secret, holder) do
    if not Ledger.holder?(ledger, holder) do
      :erlang.monitor(:process, holder, tag: {:holder_ended, owner})
    end

    {Ledger.hold(ledger, holder, secret), []}
  end

  @spec save(t(), pid(), {Ledger.t(), evicted :: [String.t()]}) :: t()
  defp save(state, owner, {ledger, evicted}) do
    if Ledger.abandoned?(ledger) do
      :ets.match_delete(@table, {{owner, :_}, :_})
      %{state | ledgers: Map.delete(state.ledgers, owner)}
    else
      Enum.each(evicted, &:ets.delete(@table, {owner, &1}))
      %{state | ledgers: Map.put(state.ledgers, owner, ledger)}
    end
  end
end
