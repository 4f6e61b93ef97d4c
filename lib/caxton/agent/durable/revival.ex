defmodule Caxton.Agent.Durable.Revival do
  @moduledoc false
  # Brings back a platform's durable agents before it counts as started. What cannot come back yet is tried again.

  use GenServer

  require Logger

  alias Caxton.Agent.{Control, Spec}
  alias Caxton.Agent.Durable.Records
  alias Caxton.Store.Opened

  @retry 1_000

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @impl true
  def init(platform) do
    %{adapter: adapter, handle: handle} = Opened.get(platform)
    if adapter.durable?(handle), do: {:ok, revive(platform, :all, true)}, else: :ignore
  end

  @impl true
  def handle_info({:retry, names}, platform), do: {:noreply, revive(platform, names, false)}
  def handle_info(_stale, platform), do: {:noreply, platform}

  defp revive(platform, wanted, first?) do
    left =
      case Records.started(platform) do
        {:ok, names} ->
          for(name <- names, wanted == :all or name in wanted, do: name)
          |> Task.async_stream(&if(later?(&1, start(platform, &1), first?), do: [&1], else: []),
            max_concurrency: 32,
            timeout: :infinity
          )
          |> Enum.flat_map(&elem(&1, 1))

        {:error, error} ->
          if first?, do: Logger.error("Caxton: durable agents cannot come back yet: #{Exception.message(error)}")
          wanted
      end

    if left != [], do: Process.send_after(self(), {:retry, left}, @retry)
    platform
  end

  defp start(platform, name) do
    with {:ok, opts} <- Records.thaw(platform, Records.started_key(name)),
         {:ok, spec} <- Spec.new([platform: platform] ++ opts),
         do: Control.start(%{spec | durable: :revived})
  rescue
    # Its runtime has not started yet, say.
    error in ArgumentError -> {:error, error}
  end

  defp later?(_name, {:ok, _pid}, _first?), do: false
  # After a crash of the platform, the last of its agents may still be on its way out.
  defp later?(_name, {:error, {:already_started, _pid}}, first?), do: first?

  defp later?(name, {:error, error}, first?) do
    later? = match?(%ArgumentError{}, error) or Map.get(error, :reason) in [:backend, :noproc]

    if first? or not later?,
      do: Logger.error("Caxton: the durable agent #{inspect(name)} did not come back: #{Exception.message(error)}")

    later?
  end
end
