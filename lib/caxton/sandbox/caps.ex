defmodule Caxton.Sandbox.Caps do
  @moduledoc false
  # What one call may use. `gate` bounds the instances of its runtime, and `plugin` is its engine.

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
      doc: "About one unit a WebAssembly instruction, or `:infinity`."
    ],
    max_memory: [
      type: :count,
      default: 64 * @mib,
      doc: "Bytes of linear memory, the engine's 1.5 MiB included."
    ],
    max_input: [type: :count, default: 8 * @mib, doc: "Bytes of input, measured as JSON."],
    max_output: [type: :count, default: 8 * @mib, doc: "Bytes of output, measured as JSON."],
    seed: [type: :integer, doc: "Fixes `Math.random` and `crypto`'s randomness."],
    now: [
      type: :moment,
      doc: "Fixes the clock, as a `DateTime` or Unix milliseconds. Only timers then move it."
    ]
  ]

  defstruct [gate: nil, plugin: nil] ++ for({name, spec} <- @options, do: {name, spec[:default]})

  @type t :: %__MODULE__{
          gate: Caxton.Native.gate() | nil,
          plugin: Caxton.Sandbox.Plugin.t() | nil,
          timeout: timeout(),
          fuel: pos_integer() | :infinity,
          max_memory: pos_integer(),
          max_input: pos_integer(),
          max_output: pos_integer(),
          seed: integer() | binary() | nil,
          now: non_neg_integer() | :recorded | [non_neg_integer()] | nil
        }

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc "Takes the caps among validated options. With none, the result is the same term, which processes then share."
  @spec override(t(), map()) :: t()
  def override(caps, opts) when map_size(opts) == 0, do: caps

  def override(caps, opts) do
    case Map.take(opts, unquote(Keyword.keys(@options))) do
      none when map_size(none) == 0 -> caps
      given -> Map.merge(caps, given)
    end
  end

  @spec limits(t()) :: Caxton.Native.limits()
  def limits(caps) do
    seed =
      with seed when is_integer(seed) <- caps.seed, do: Integer.mod(seed, 0x1_0000_0000_0000_0000)

    {caps.fuel, caps.max_memory, caps.max_input, caps.max_output, seed, caps.now}
  end
end
