defmodule Mix.Tasks.Caxton.Server do
  @shortdoc "Serves a platform, its HTTP API and its dashboard"

  @moduledoc """
  Runs a platform with no app around it, until it is interrupted.

      mix caxton.server --port 4700 --data /var/lib/caxton

  The admin's key is `CAXTON_API_KEY`. Without that, one is made and printed, and is good until the server stops. Agents are
  durable, so they come back with their state after a restart.

    * `--port` is #{Mix.Caxton.Client.default_port()} by default, and 0 takes any.
    * `--data` is the folder of the SQLite store and the audit log, `caxton_data` by default.
    * `--ip` is the address to listen on, loopback by default.
    * `--certfile`, with `--keyfile` if that is apart, serves TLS 1.3. `--cacertfile` verifies clients' certificates.
    * `--signer KEY` requires deployments to be signed by that public key. It may be given several times.
    * With `--json`, the log goes to standard error.

  `config :caxton_ex, :server` has `:runtime`, `:platform` and `:api`, with more options for each of those three.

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
  def run(args),
    do:
      CLI.run(__MODULE__, args, @switches, {0..0, "--port N --data DIR"}, fn opts, [] ->
        serve(opts)
      end)

  @spec serve(CLI.opts()) :: no_return()
  defp serve(opts) do
    given = with "" <- String.trim(System.get_env("CAXTON_API_KEY", "")), do: nil
    key = given || Base.url_encode64(:crypto.strong_rand_bytes(24))
    Process.flag(:trap_exit, true)
    if opts[:json], do: log_to_stderr()
    dir = Path.expand(opts[:data] || "caxton_data")
    # It holds for as long as it is referred to.
    Process.put(:lock, lock!(dir))

    case Supervisor.start_link(children(opts, dir, key), strategy: :rest_for_one) do
      {:ok, supervisor} ->
        :logger.add_primary_filter(__MODULE__, {&name_agent/2, nil})
        url = Caxton.API.url()
        made = if given, do: %{}, else: %{api_key: key}

        CLI.print(opts, Map.put(made, :url, url), [
          "Caxton is serving #{url}" | Enum.map(Map.values(made), &"API key: #{&1}")
        ])

        server = self()
        # So that agents end their turns when the system stops the server.
        System.trap_signal(:sigterm, fn ->
          send(server, :signalled)
          if Process.alive?(supervisor), do: Supervisor.stop(supervisor, :shutdown), else: :ok
        end)

        receive do
          :signalled ->
            Process.sleep(:infinity)

          {:EXIT, ^supervisor, reason} ->
            CLI.fail!(:failed, "the server has stopped: #{cause(reason)}")
        end

      {:error, reason} ->
        CLI.fail!(:failed, "the server cannot start: #{cause(reason)}")
    end
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
  end

  # Agents that come back may log before the server has said where it is.
  defp log_to_stderr do
    case :logger.get_handler_config(:default) do
      {:ok, %{module: :logger_std_h, config: %{type: :standard_io}} = handler} ->
        :logger.remove_handler(:default)

        :logger.add_handler(:default, :logger_std_h, %{handler | config: %{type: :standard_error}})

      # Before Elixir 1.15, which deprecates the function.
      _other ->
        if System.version() < "1.15",
          do: apply(Logger, :configure_backend, [:console, [device: :standard_error]])
    end
  end

  # By default the console shows no metadata.
  defp name_agent(
         %{meta: %{caxton_module: _, caxton_agent: name}, msg: {:string, line}} = event,
         nil
       ),
       do: %{event | msg: {:string, [Caxton.Log.escape(inspect(name)), ": ", line]}}

  defp name_agent(_event, nil), do: :ignore

  # A second server would take the first one's agents over.
  defp lock!(dir) do
    with {:error, reason} <- make_private(dir),
         do: CLI.fail!(:failed, "cannot use #{dir}: #{:file.format_error(reason)}")

    case Caxton.Native.lock_file(Path.join(dir, "server.lock")) do
      {:ok, nil} -> CLI.fail!(:failed, "another server is using #{dir}")
      {:ok, held} -> held
      {:error, why} -> CLI.fail!(:failed, "cannot use #{dir}: #{why}")
    end
  end

  defp make_private(dir) do
    if File.dir?(dir), do: :ok, else: with(:ok <- File.mkdir_p(dir), do: File.chmod(dir, 0o700))
  end

  defp children(opts, dir, key) do
    more = &Keyword.get(Application.get_env(:caxton_ex, :server, []), &1, [])

    tls =
      for tls <- [Keyword.take(opts, [:certfile, :keyfile, :cacertfile])],
          tls != [],
          do: {:tls, tls}

    api = [
      keys: [[key: key, name: "admin", role: :admin] | Keyword.get(more.(:api), :keys, [])],
      signers: Keyword.get_values(opts, :signer) ++ Keyword.get(more.(:api), :signers, []),
      listen: [port: opts[:port] || Client.default_port()] ++ Keyword.take(opts, [:ip]) ++ tls
    ]

    [
      {Caxton.Runtime, more.(:runtime)},
      {Caxton.Platform,
       more.(:platform) ++
         [store: {Caxton.Stores.SQLite, path: Path.join(dir, "caxton.db")}, history: true]},
      {Caxton.API,
       api ++
         more.(:api) ++
         [durable: true, audit: {Caxton.Audit.File, path: Path.join(dir, "audit.jsonl")}]}
    ]
  end

  defp cause({:shutdown, {:failed_to_start_child, _id, reason}}), do: cause(reason)
  defp cause({:EXIT, reason}), do: cause(reason)
  defp cause({error, _stack}) when is_exception(error), do: Exception.message(error)
  defp cause(reason), do: if(is_binary(reason), do: reason, else: inspect(reason))
end
