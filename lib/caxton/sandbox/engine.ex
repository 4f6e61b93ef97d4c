defmodule Caxton.Sandbox.Engine do
  @moduledoc false
  # Starts the node's one engine when it is first needed.

  require Logger

  alias Caxton.{Native, Options}
  alias Caxton.Sandbox.Machine

  @options [
    pool_size: [
      type: :count,
      default: 4096,
      doc: "How many instances the node can hold, over all runtimes."
    ],
    max_total_memory: [
      type: :count,
      doc:
        "Bytes for [all guests together](tenants.md#memory): their instances, kept globals and " <>
          "mailboxes. The default is half of what the machine or its cgroup has. This one is " <>
          "read again whenever a runtime starts."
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

  @max_pool_size 1_000_000

  @spec options() :: Options.schema()
  def options, do: @options

  @doc "Starts the engine unless it is running, and returns its SHA-256."
  @spec ensure!() :: String.t()
  def ensure! do
    case :persistent_term.get(__MODULE__, nil) do
      nil -> boot!()
      sha256 -> sha256
    end
  end

  @doc "Tells the NIF's scheduler what the node has to share out. The engine must be running."
  @spec set_capacity() :: :ok
  def set_capacity do
    Native.set_capacity(
      System.schedulers_online(),
      :erlang.system_info(:dirty_cpu_schedulers_online),
      :persistent_term.get({__MODULE__, :pool_size}),
      settings!().max_total_memory || div(Machine.memory(), 2)
    )
  end

  @spec validate_dir(term()) :: {:ok, Path.t() | false} | {:error, String.t()}
  def validate_dir(dir) when is_binary(dir) or dir == false, do: {:ok, dir}
  def validate_dir(_other), do: {:error, "a path or false"}

  @doc "Returns the node's settings from `config :caxton_ex`, with their defaults."
  @spec settings!() :: map()
  def settings! do
    :caxton_ex
    |> Application.get_all_env()
    |> Keyword.take(Keyword.keys(@options))
    |> Options.complete!(@options)
  end

  @doc """
  Runs `fun` once on each scheduler, one after another.

  This uses the spawn option `:scheduler`, which OTP does not document. No public interface puts a
  process on a given scheduler. If OTP refuses the option, the result is `:unsupported`.
  """
  @spec on_each_scheduler((() -> term())) :: :ok | :unsupported
  @dialyzer {:nowarn_function, on_each_scheduler: 1}
  def on_each_scheduler(fun) do
    Enum.each(1..System.schedulers_online(), fn scheduler ->
      {_pid, monitor} = :erlang.spawn_opt(fun, [:monitor, scheduler: scheduler])

      receive do
        {:DOWN, ^monitor, :process, _pid, _reason} -> :ok
      end
    end)
  rescue
    ArgumentError -> :unsupported
  end

  defp boot! do
    settings = settings!()
    wasm = :caxton_ex |> Application.app_dir("priv/caxton_engine.wasm") |> File.read!()
    pool_size = min(settings.pool_size, @max_pool_size)

    case Native.boot(wasm, pool_size, settings.program_cache, cache_dir(settings.cache_dir)) do
      {:ok, warnings} -> Enum.each(warnings, &Logger.warning("Caxton: " <> &1))
      {:error, message} -> raise "the Caxton engine could not start: #{message}"
    end

    divide_pool()
    :persistent_term.put({__MODULE__, :pool_size}, pool_size)
    set_capacity()

    # The engine lives as long as the node, and so does this term. Modules share the copy that is
    # read back from it.
    :persistent_term.put(__MODULE__, Native.engine_sha256())
    :persistent_term.get(__MODULE__)
  end

  # A thread is assigned its part of the pool when it first uses the pool. If the schedulers go
  # first, no two of them share a part. Sharing one costs a sixth of the throughput.
  @dialyzer {:no_match, divide_pool: 0}
  defp divide_pool do
    case on_each_scheduler(&Native.touch_pool/0) do
      :ok -> :ok
      :unsupported -> Logger.info("Caxton: this OTP cannot pin a process, so calls may be slower")
    end
  end

  defp cache_dir(false), do: nil
  defp cache_dir(nil), do: System.get_env("CAXTON_CACHE_DIR") || user_cache()
  defp cache_dir(dir), do: dir

  # Erlang finds no cache folder for a user with no home.
  defp user_cache do
    if System.get_env("HOME") || System.get_env("XDG_CACHE_HOME") do
      :filename.basedir(:user_cache, "caxton_ex")
    end
  end
end
