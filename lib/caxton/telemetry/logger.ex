defmodule Caxton.Telemetry.Logger do
  @moduledoc false
  # The handler behind `Caxton.Telemetry.attach_logger/1`.

  require Logger

  alias Caxton.{Log, Options}

  @compile {:no_warn_undefined, :telemetry}

  @options [level: [type: {:in, [:debug, :info, :warning]}, default: :info]]
  @warnings [
    [:dead_letter],
    [:dead_letter, :dropped],
    [:refusal],
    [:tenant, :refusal],
    [:cluster, :lost],
    [:cluster, :conflict]
  ]

  # Other metadata may hold a message's content or an agent's state.
  @shown_metadata ~w(platform runtime agent tenant cause tool store operation name method host door
                     status
                     peer node receiver id reason limit)a
  @shown_measurements [:fuel, :memory, :value]
  @shown_times [:duration, :cpu_time, :queue_time]

  @spec attach([[atom()]], keyword()) :: :ok | {:error, :already_exists}
  def attach(events, opts) do
    %{level: level} = Options.complete!(opts, @options)

    if not Code.ensure_loaded?(:telemetry) do
      raise ArgumentError, "the logger needs the :telemetry package; add it to your dependencies"
    end

    events = Enum.reject(events, &(List.last(&1) == :start))
    :telemetry.attach_many(__MODULE__, events, &__MODULE__.log/4, level)
  end

  @spec detach() :: :ok | {:error, :not_found}
  def detach, do: :telemetry.detach(__MODULE__)

  @spec log([atom()], map(), map(), Logger.level()) :: term()
  def log([:caxton | event], measurements, metadata, lowest) do
    level = level(event, metadata[:error])

    if Logger.compare_levels(level, lowest) != :lt do
      Logger.log(level, fn -> line(event, measurements, printable(event, metadata)) end)
    end
  end

  defp level([:store, :stop], %{reason: :conflict}), do: :debug
  defp level([_span, :exception], _error), do: :warning
  defp level(event, error) when error != nil or event in @warnings, do: :warning
  defp level([subject, _event], nil) when subject in [:agent, :cluster], do: :info
  defp level(_event, nil), do: :debug

  # The reason of an exception may hold any data, so only its name is logged.
  defp printable([_span, :exception], metadata) do
    %{metadata | reason: Log.crash_name(metadata.kind, metadata.reason)}
  end

  defp printable(_event, %{error: error} = metadata) when is_exception(error) do
    %{metadata | error: Exception.message(error)}
  end

  defp printable(_event, metadata), do: metadata

  defp line(event, measurements, metadata) do
    words =
      ["Caxton:", Enum.join(event -- [:stop], ".")] ++
        fields(metadata, @shown_metadata, &show/1) ++
        fields(measurements, @shown_measurements, &show/1) ++
        fields(metadata, [:error], &show/1) ++
        fields(measurements, @shown_times, &show_time/1)

    words |> Enum.join(" ") |> Log.escape()
  end

  defp fields(map, keys, show) do
    for key <- keys, map[key] != nil, do: "#{key}=#{show.(map[key])}"
  end

  defp show(value), do: inspect(value, limit: 10, printable_limit: 500)
  defp show_time(time), do: "#{System.convert_time_unit(time, :native, :microsecond)}µs"
end
