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
    memory_reset: [
      type: {:in, [:scan, :pagemap, :compare]},
      doc:
        "How an instance's memory is [reset between calls](engine.md#fresh-memory). Where a way " <>
          "does not work, the next is used. The default is `CAXTON_MEMORY_RESET`, or else `:scan`."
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

  defp boot! do
    settings = settings!()
    wasm = :caxton_ex |> Application.app_dir("priv/caxton_engine.wasm") |> File.read!()
    pool_size = min(settings.pool_size, @max_pool_size)
    cache_dir = cache_dir(settings.cache_dir)

    case Native.boot(wasm, pool_size, settings.program_cache, cache_dir, memory_reset(settings)) do
      {:ok, warnings} -> Enum.each(warnings, &Logger.warning("Caxton: " <> &1))
      {:error, message} -> raise "the Caxton engine could not start: #{message}"
    end

    :persistent_term.put({__MODULE__, :pool_size}, pool_size)
    set_capacity()

    # The engine lives as long as the node, and so does this term. Modules share the copy that is
    # read back from it.
    :persistent_term.put(__MODULE__, Native.engine_sha256())
    :persistent_term.get(__MODULE__)
  end

  # The variable lets the tests and the benchmarks run what other systems would.
  defp memory_reset(%{memory_reset: nil}) do
    case System.get_env("CAXTON_MEMORY_RESET", "scan") do
      "scan" ->
        :scan

      "pagemap" ->
        :pagemap

      "compare" ->
        :compare

      other ->
        raise "CAXTON_MEMORY_RESET must be scan, pagemap or compare, and is #{inspect(other)}"
    end
  end

  defp memory_reset(settings), do: settings.memory_reset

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
