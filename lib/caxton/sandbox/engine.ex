defmodule Caxton.Sandbox.Engine do
  @moduledoc false
  # Starts the node's one engine when it is first needed.

  require Logger

  alias Caxton.{Native, Options}

  @options [
    pool_size: [
      type: :count,
      default: 4096,
      doc: "How many instances the node can hold, over all tiers."
    ],
    program_cache: [
      type: :count,
      default: 512 * 1024 * 1024,
      doc: "Bytes for loaded programs. One that was evicted is loaded again on its next call."
    ],
    compile_memory: [
      type: :count,
      default: 2 * 1024 * 1024 * 1024,
      doc: "Bytes for the process that compiles one WebAssembly module. There are at most two."
    ],
    compile_timeout: [type: :timeout, default: 120_000, doc: "Milliseconds for that process."],
    cache_dir: [
      type: {:custom, __MODULE__, :validate_dir},
      doc:
        "Where machine code is kept between runs, or `false` for nowhere. " <>
          "The default is `CAXTON_CACHE_DIR`, or else `caxton_ex` in the user's cache folder."
    ]
  ]

  @spec options() :: Options.schema()
  def options, do: @options

  @doc "Gives the engine's SHA-256."
  @spec ensure!() :: String.t()
  def ensure!, do: :persistent_term.get(__MODULE__, nil) || boot!()

  @spec validate_dir(term()) :: {:ok, Path.t() | false} | {:error, String.t()}
  def validate_dir(dir) when is_binary(dir) or dir == false, do: {:ok, dir}
  def validate_dir(_other), do: {:error, "a path or false"}

  @spec settings!() :: map()
  def settings!,
    do:
      :caxton_ex
      |> Application.get_all_env()
      |> Keyword.take(Keyword.keys(@options))
      |> Options.complete!(@options)

  defp boot! do
    settings = settings!()
    wasm = :caxton_ex |> Application.app_dir("priv/caxton_engine.wasm") |> File.read!()

    case Native.boot(
           wasm,
           min(settings.pool_size, 1_000_000),
           settings.program_cache,
           cache_dir(settings.cache_dir)
         ) do
      {:ok, warnings} -> Enum.each(warnings, &Logger.warning("Caxton: " <> &1))
      {:error, message} -> raise "the Caxton engine could not start: #{message}"
    end

    deal_pool()

    # As a persistent term, it takes no room in the modules that hold it.
    :persistent_term.put(__MODULE__, Native.engine_sha256())
    :persistent_term.get(__MODULE__)
  end

  # Each scheduler in turn, so that no two share a part of the pool and pass its pages from cache to cache: that costs a
  # sixth of the throughput. OTP does not document `:scheduler`, so this does without if it is refused.
  @dialyzer {:nowarn_function, deal_pool: 0}
  defp deal_pool do
    for scheduler <- 1..System.schedulers_online() do
      {_pid, monitor} = :erlang.spawn_opt(&Native.touch_pool/0, [:monitor, scheduler: scheduler])
      receive do: ({:DOWN, ^monitor, :process, _pid, _reason} -> :ok)
    end
  rescue
    ArgumentError -> []
  end

  defp cache_dir(false), do: nil
  defp cache_dir(nil), do: System.get_env("CAXTON_CACHE_DIR") || user_cache()
  defp cache_dir(dir), do: dir

  # Erlang finds no cache folder for a user with no home.
  defp user_cache do
    if System.get_env("HOME") || System.get_env("XDG_CACHE_HOME"),
      do: :filename.basedir(:user_cache, "caxton_ex")
  end
end
