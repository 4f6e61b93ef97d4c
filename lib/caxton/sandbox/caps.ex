defmodule Caxton.Sandbox.Caps do
  @moduledoc false
  # What one call may use, and whose call it is.
  #
  # `runtime_id` is what the NIF's scheduler calls the call's runtime, and is 0 for none. `plugin` is
  # the runtime's JavaScript engine, unless that is the bundled one. With `queue_over_quota?`, a call
  # whose tenant is over a quota waits until its timeout, and is not refused at once. `modules`
  # are those that the runtime shares. `fetch` is `nil` for a call that has no `fetch`. Otherwise it is
  # the name of an agent's policy, or `true`.

  alias Caxton.Sandbox.Locality

  @mib 1024 * 1024

  @options [
    timeout: [
      type: :timeout,
      default: 5_000,
      doc: "Milliseconds for the whole call, waits included, or `:infinity`."
    ],
    fuel: [
      type: :limit,
      default: 10_000_000_000,
      doc: "About one unit for each WebAssembly instruction, or `:infinity`."
    ],
    max_memory: [
      type: :count,
      default: 64 * @mib,
      doc: "Bytes of linear memory, the engine's 1 MiB included."
    ],
    max_input: [type: :count, default: 8 * @mib, doc: "Bytes of input, measured as JSON."],
    max_output: [type: :count, default: 8 * @mib, doc: "Bytes of output, measured as JSON."],
    max_log_level: [
      type: {:in, [:debug, :info, :notice, :warning, :error]},
      doc:
        "The highest `Logger` level of the guest's log lines, from `:debug` to `:error`. " <>
          "A line above it is logged at this level."
    ],
    seed: [type: :integer, doc: "Fixes the randomness of `Math.random` and `crypto`."],
    now: [
      type: :moment,
      doc: "Fixes the clock, as a `DateTime` or Unix milliseconds. Only timers then move it."
    ],
    locale: [
      type: {:custom, Locality, :locale},
      doc: ~s(The default locale of `Intl` and the `toLocale…` methods, in place of `"en-US"`.)
    ],
    time_zone: [
      type: {:custom, Locality, :time_zone},
      doc: ~s(The IANA time zone of `Intl` and of a `Date`'s local time, in place of `"UTC"`.)
    ]
  ]

  @names Keyword.keys(@options)
  @defaults for {name, spec} <- @options, do: {name, spec[:default]}

  defstruct [
              runtime_id: 0,
              plugin: nil,
              tenant: nil,
              queue_over_quota?: false,
              modules: %{},
              fetch: nil
            ] ++
              @defaults

  @type t :: %__MODULE__{
          runtime_id: non_neg_integer(),
          tenant: String.t() | nil,
          queue_over_quota?: boolean(),
          modules: Caxton.Sandbox.Attachment.modules(),
          fetch: String.t() | true | nil,
          plugin: Caxton.Sandbox.Plugin.t() | nil,
          timeout: timeout(),
          fuel: pos_integer() | :infinity,
          max_memory: pos_integer(),
          max_input: pos_integer(),
          max_output: pos_integer(),
          max_log_level: Logger.level() | nil,
          seed: integer() | binary() | nil,
          now: non_neg_integer() | :recorded | [non_neg_integer()] | nil,
          locale: String.t() | nil,
          time_zone: String.t() | nil
        }

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc """
  Replaces the caps that validated options name.

  If they name none, the result is the very same term, so processes still share the runtime's
  copy.
  """
  @spec override(t(), map()) :: t()
  def override(caps, opts) when map_size(opts) == 0, do: caps

  def override(caps, opts) do
    case Map.take(opts, @names) do
      none when map_size(none) == 0 -> caps
      given -> Map.merge(caps, given)
    end
  end

  @doc "Returns the caps for a tenant's call. With no tenant, that is the very same term."
  @spec for_tenant(t(), String.t() | nil) :: t()
  def for_tenant(caps, nil), do: caps
  def for_tenant(caps, tenant), do: %{caps | tenant: tenant}

  @doc "Does as `for_tenant/2`, for an agent's calls."
  @spec for_agent(t(), String.t() | nil) :: t()
  def for_agent(caps, nil), do: caps
  def for_agent(caps, tenant), do: %{caps | tenant: tenant, queue_over_quota?: true}

  @doc "Returns the caps for a call that has `fetch`. With `nil`, that is the very same term."
  @spec with_fetch(t(), String.t() | true | nil) :: t()
  def with_fetch(caps, nil), do: caps
  def with_fetch(caps, grant), do: %{caps | fetch: grant}

  @doc "Returns caps under which a small `max_input`, which is meant for data, does not refuse source."
  @spec with_room_for_source(t()) :: t()
  def with_room_for_source(caps),
    do: %{caps | max_input: max(caps.max_input, @defaults[:max_input])}

  @doc "Returns the caps that the NIF enforces."
  @spec limits(t()) :: Caxton.Native.limits()
  def limits(caps) do
    {caps.fuel, caps.max_memory, caps.max_input, caps.max_output, seed(caps.seed), caps.now,
     caps.locale, caps.time_zone, caps.fetch != nil}
  end

  # The NIF takes an unsigned integer of 64 bits.
  defp seed(seed) when is_integer(seed), do: Integer.mod(seed, 0x1_0000_0000_0000_0000)
  defp seed(bytes_or_nil), do: bytes_or_nil
end
