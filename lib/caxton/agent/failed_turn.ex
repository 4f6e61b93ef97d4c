defmodule Caxton.Agent.FailedTurn do
  @moduledoc false
  # Writes a failed turn as JSON data, and reads it back for a replay.
  #
  # A replay reads the encoded values under "wire", because maps here keep no order of keys.

  alias Caxton.{Codec, Native}
  alias Caxton.Agent.{Execution, Job}
  alias Caxton.Message.Guest
  alias Caxton.Sandbox.{Playback, Secrets}

  @format 1
  @max_bytes 256 * 1024
  @caps [:timeout, :fuel, :max_memory, :max_input, :max_output]

  @type replay :: %{
          name: String.t(),
          job: Job.t(),
          attempt: pos_integer(),
          state: binary(),
          caps: keyword(),
          fetch: true | nil,
          seed: integer() | binary(),
          now: integer(),
          clock: [integer()],
          playback: Playback.t()
        }

  @doc "Returns the record of a turn, or nil if it is too large or depends on kept globals."
  @spec record(Execution.t(), Exception.t()) :: map() | nil
  # A task depends on its records, which a replay of a turn does not have.
  def record(%Execution{job: {:task, _id, _input}}, _error), do: nil

  def record(%Execution{call: call} = execution, error) do
    tape = Execution.usage(execution).tape

    if recordable?(call, tape) do
      {waits, answers} = tape.answers |> Enum.reverse() |> Enum.unzip()
      input = IO.iodata_to_binary(call.input)
      wires = Enum.map([input, call.state | answers], &Secrets.mask(&1, call.owner))

      # Masking a very short secret can break the encoding.
      if Enum.all?(wires, &match?({:ok, _value}, Codec.decode(&1))) do
        build(execution, error, tape, waits, Enum.map(wires, &Base.encode64/1))
      end
    end
  end

  @doc "Adds the decoded values to a record, for people to read."
  @spec export(map()) :: map()
  def export(%{"wire" => wire} = record) do
    cause =
      case to_json_data(wire["input"]) do
        fields when is_list(fields) -> %{"message" => Guest.named(fields)}
        event -> %{"event" => event}
      end

    results =
      for [_id, ok?, value] <- Enum.map(wire["answers"], &to_json_data/1) do
        %{"ok" => ok?, "value" => value}
      end

    record
    |> Map.merge(cause)
    |> Map.merge(%{"state" => to_json_data(wire["state"]), "results" => results})
  end

  @doc "Reads an exported turn. Raises `ArgumentError` for anything else."
  @spec read!(term()) :: replay()
  def read!(%{"format" => @format, "wire" => wire} = record) do
    {:ok, time, _offset} = DateTime.from_iso8601(record["time"])
    <<_, _::binary>> = name = record["agent"]
    state = Base.decode64!(wire["state"])
    {:ok, _value} = Codec.decode(state)
    attempt = Map.get(record, "attempt", 1)
    true = is_integer(attempt) and attempt >= 1
    true = length(wire["waits"]) == length(wire["answers"])
    answers = Enum.zip(wire["waits"], Enum.map(wire["answers"], &Base.decode64!/1))

    %{
      name: name,
      job: Job.from_input(Base.decode64!(wire["input"]), wire["asked"] == true),
      attempt: attempt,
      state: state,
      caps: read_caps(record),
      fetch: if(record["fetch"], do: true),
      seed: read_seed(record["seed"]),
      now: DateTime.to_unix(time, :millisecond),
      clock: Enum.map(record["clock"], &String.to_integer/1),
      playback: Playback.new(answers, record["error"]["kind"] == "timeout")
    }
  rescue
    _malformed -> reraise ArgumentError, "the exported turn is damaged", __STACKTRACE__
  end

  def read!(%{"format" => format}) when is_integer(format) and format > @format do
    raise ArgumentError, "the exported turn has format #{format}; upgrade caxton_ex to replay it"
  end

  def read!(_other) do
    raise ArgumentError, "expected one turn from Caxton.History.failures/1, as a map or as JSON"
  end

  defp recordable?(_call, nil), do: false

  defp recordable?(call, tape) do
    call.globals == nil and tape.room >= 0 and
      IO.iodata_length(call.input) + byte_size(call.state) <= @max_bytes
  end

  defp build(%Execution{call: call, job: job}, error, tape, waits, [input, state | answers]) do
    %{
      "format" => @format,
      "id" => Native.uuid(),
      "agent" => call.metadata[:caxton_agent],
      "attempt" => Map.get(Codec.decode!(call.context), "attempt", 1),
      "module" => Base.encode16(call.module.id, case: :lower),
      "error" => %{
        "kind" => Atom.to_string(Map.get(error, :kind, :trap)),
        "message" => Exception.message(error),
        "stack" => Map.get(error, :stack)
      },
      "caps" => Map.new(@caps, &{Atom.to_string(&1), write_cap(Map.fetch!(call.caps, &1))}),
      "fetch" => call.caps.fetch != nil,
      "locale" => call.caps.locale,
      "time_zone" => call.caps.time_zone,
      "seed" => write_seed(tape.seed),
      "time" => DateTime.to_iso8601(DateTime.from_unix!(tape.started, :millisecond)),
      # These are text, because not every reader of JSON keeps such large numbers whole.
      "clock" => Enum.map(tape.clock, &Integer.to_string/1),
      "wire" => %{
        "input" => input,
        "asked" => match?({:mail, %{asked?: true}}, job),
        "state" => state,
        "answers" => answers,
        "waits" => waits
      }
    }
  end

  defp read_caps(record) do
    caps = for cap <- @caps, do: {cap, record["caps"][Atom.to_string(cap)] || :infinity}
    [locale: record["locale"], time_zone: record["time_zone"]] ++ caps
  end

  defp write_cap(:infinity), do: nil
  defp write_cap(value), do: value

  defp write_seed(seed) when is_binary(seed), do: Base.encode64(seed)
  defp write_seed(seed), do: Integer.to_string(seed)

  defp read_seed(text) do
    case Integer.parse(text) do
      {seed, ""} -> seed
      _not_an_integer -> <<_::256>> = Base.decode64!(text)
    end
  end

  defp to_json_data(base64) do
    {:ok, data} = base64 |> Base.decode64!() |> Native.to_json() |> Codec.from_json()
    data
  end
end
