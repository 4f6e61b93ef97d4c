defmodule Mix.Tasks.Caxton.Server do
  @shortdoc "Serves a platform, its HTTP API and its dashboard"

  @moduledoc """
  Runs a platform with no app around it, until it is interrupted.

      mix caxton.server --port 4700 --data /var/lib/caxton

  The admin's key is `CAXTON_API_KEY`. If that is not set, a key is made and printed, and it lasts
  until the server stops. Agents are durable, so they come back with their state after a restart.

    * `--port` is #{Mix.Caxton.Client.default_port()} by default. 0 takes any free port.
    * `--data` is the folder of the SQLite store and the audit log, `caxton_data` by default.
    * `--ip` is the address to listen on, loopback by default.
    * `--certfile` serves TLS 1.3. Add `--keyfile` if the key is in a separate file.
    * `--cacertfile` verifies clients' certificates.
    * `--signer KEY` requires deployments to be signed by that public key. It may be repeated.
    * With `--json`, the log goes to standard error.

  For more options, set `:runtime`, `:platform` or `:api` in `config :caxton_ex, :server`.

  #{Mix.Caxton.CLI.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [
    port: :integer,
    data: :string,
    ip: :string,
    certfile: :string,
    keyfile: :string,
    cacertfile: :string,
    signer: :keep
  ]

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(__MODULE__, args, @switches, {0..0, "--port N --data DIR"}, fn opts, [] ->
      serve(opts)
    end)
  end

  @spec serve(CLI.opts()) :: no_return()
  defp serve(opts) do
    Process.flag(:trap_exit, true)
    if opts[:json], do: log_to_stderr()

    dir = Path.expand(opts[:data] || "caxton_data")
    # The lock is released when it is garbage collected, so this process keeps a reference to it.
    Process.put({__MODULE__, :lock}, lock!(dir))

    {origin, key} = admin_key()
    supervisor = start!(opts, dir, key)
    announce(opts, origin, key)
    wait(supervisor)
  end

  defp admin_key do
    case CLI.system_env("CAXTON_API_KEY") do
      nil -> {:generated, Base.url_encode64(:crypto.strong_rand_bytes(24))}
      key -> {:given, key}
    end
  end

  defp start!(opts, dir, key) do
    case Supervisor.start_link(children(opts, dir, key), strategy: :rest_for_one) do
      {:ok, supervisor} -> supervisor
      {:error, reason} -> CLI.fail!(:failed, "the server cannot start: #{cause(reason)}")
    end
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
  end

  defp announce(opts, origin, key) do
    url = Caxton.API.url()
    serving = "Caxton is serving #{url}"

    case origin do
      :given -> CLI.print(opts, %{url: url}, serving)
      :generated -> CLI.print(opts, %{url: url, api_key: key}, [serving, "API key: #{key}"])
    end
  end

  @spec wait(pid()) :: no_return()
  defp wait(supervisor) do
    task = self()

    # An orderly stop lets agents finish their turns before the node halts.
    System.trap_signal(:sigterm, fn ->
      send(task, :sigterm)
      if Process.alive?(supervisor), do: Supervisor.stop(supervisor, :shutdown), else: :ok
    end)

    receive do
      # The node is about to halt, so the supervisor's exit is not a failure.
      :sigterm ->
        Process.sleep(:infinity)

      {:EXIT, ^supervisor, reason} ->
        CLI.fail!(:failed, "the server has stopped: #{cause(reason)}")
    end
  end

  # Recovered agents may log before the server has printed its URL, which would spoil the JSON.
  defp log_to_stderr do
    if Version.match?(System.version(), ">= 1.15.0") do
      redirect_default_handler()
    else
      # Elixir 1.15 deprecates this function, and would warn about a direct call.
      apply(Logger, :configure_backend, [:console, [device: :standard_error]])
    end
  end

  # A handler's device cannot be changed while it runs, so the handler is replaced.
  defp redirect_default_handler do
    case :logger.get_handler_config(:default) do
      {:ok, %{module: :logger_std_h, config: %{type: :standard_io}} = handler} ->
        on_stderr = %{handler | config: %{type: :standard_error}}
        :logger.remove_handler(:default)

        :logger.add_handler(:default, :logger_std_h, on_stderr)

      _not_on_stdout ->
        :ok
    end
  end

  # Without the lock, a second server on the same folder would take over the first one's agents.
  defp lock!(dir) do
    make_data_folder!(dir)

    case Caxton.Native.lock_file(Path.join(dir, "server.lock")) do
      {:ok, nil} -> CLI.fail!(:failed, "another server is using #{dir}")
      {:ok, lock} -> lock
      {:error, why} -> CLI.fail!(:failed, "cannot use #{dir}: #{why}")
    end
  end

  # A folder that exists keeps its permissions.
  defp make_data_folder!(dir) do
    if not File.dir?(dir) do
      File.mkdir_p!(dir)
      File.chmod!(dir, 0o700)
    end
  rescue
    error in File.Error ->
      CLI.fail!(:failed, "cannot use #{dir}: #{:file.format_error(error.reason)}")
  end

  # Where an option is repeated, its first value wins.
  defp children(opts, dir, key) do
    store = {Caxton.Stores.SQLite, path: Path.join(dir, "caxton.db")}
    audit = {Caxton.Audit.File, path: Path.join(dir, "audit.jsonl")}
    api_config = config(:api)

    api_opts = [
      keys: [[key: key, name: "admin", role: :admin] | Keyword.get(api_config, :keys, [])],
      signers: Keyword.get_values(opts, :signer) ++ Keyword.get(api_config, :signers, []),
      listen: listen_options(opts)
    ]

    [
      {Caxton.Runtime, config(:runtime)},
      {Caxton.Platform, config(:platform) ++ [store: store, history: true]},
      {Caxton.API, api_opts ++ api_config ++ [durable: true, audit: audit]}
    ]
  end

  defp config(part), do: :caxton_ex |> Application.get_env(:server, []) |> Keyword.get(part, [])

  defp listen_options(opts) do
    address = [port: opts[:port] || Client.default_port()] ++ Keyword.take(opts, [:ip])

    case Keyword.take(opts, [:certfile, :keyfile, :cacertfile]) do
      [] -> address
      tls -> address ++ [tls: tls]
    end
  end

  defp cause({:shutdown, {:failed_to_start_child, _id, reason}}), do: cause(reason)
  defp cause({:EXIT, reason}), do: cause(reason)
  defp cause({error, _stack}) when is_exception(error), do: Exception.message(error)
  defp cause(reason) when is_binary(reason), do: reason
  defp cause(reason), do: inspect(reason)
end
