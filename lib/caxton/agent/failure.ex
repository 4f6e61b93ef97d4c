defmodule Caxton.Agent.Failure do
  @moduledoc false
  # A failed turn as JSON data, and back. Its `wire` is what a replay reads, since maps here keep no order of keys.

  alias Caxton.{Codec, Native}
  alias Caxton.Agent.Turn
  alias Caxton.Message.Guest
  alias Caxton.Sandbox.{Call, Playback, Secrets, Tape}

  @format 1
  @max_bytes 256 * 1024

  @doc "For the agent's process. Gives `nil` if it is too large, or depends on kept globals."
  @spec record(Call.t(), Turn.job(), Tape.t(), Exception.t()) :: map() | nil
  def record(call, job, tape, error) do
    small? =
      call.globals == nil and tape.room >= 0 and
        byte_size(call.input) + byte_size(call.state) <= @max_bytes

    {waits, answers} = Enum.unzip(Enum.reverse(tape.answers))
    wires = if small?, do: Enum.map([call.input, call.state | answers], &Secrets.mask(&1, self()))

    # Masking a very short secret can break a wire.
    if small? and Enum.all?(wires, &match?({:ok, _value}, Codec.decode(&1))) do
      [input, state | answers] = Enum.map(wires, &Base.encode64/1)

      %{
        "format" => @format,
        "id" => Native.uuid(),
        "agent" => call.metadata[:caxton_agent],
        "module" => Base.encode16(call.module.id, case: :lower),
        "error" => %{
          "kind" => "#{Map.get(error, :kind, :trap)}",
          "message" => Exception.message(error),
          "stack" => Map.get(error, :stack)
        },
        "caps" =>
          for(
            {cap, value} <-
              Map.take(call.caps, [:timeout, :fuel, :max_memory, :max_input, :max_output]),
            into: %{},
            do: {"#{cap}", with(:infinity <- value, do: nil)}
          ),
        "seed" => if(is_binary(tape.seed), do: Base.encode64(tape.seed), else: "#{tape.seed}"),
        "time" => DateTime.to_iso8601(DateTime.from_unix!(tape.started, :millisecond)),
        # As text, since not every reader of JSON keeps such numbers whole.
        "clock" => Enum.map(tape.clock, &"#{&1}"),
        "wire" => %{
          "input" => input,
          "asked" => match?({:mail, {_head, _wire, true}}, job),
          "state" => state,
          "answers" => answers,
          "waits" => waits
        }
      }
    end
  end

  @doc "With what its wires hold, for people."
  @spec export(map()) :: map()
  def export(%{"wire" => wire} = failure) do
    read = &(&1 |> Base.decode64!() |> Native.to_json() |> Codec.from_json() |> elem(1))

    cause =
      if is_list(input = read.(wire["input"])),
        do: %{"message" => Guest.named(input)},
        else: %{"event" => input}

    results =
      for [_id, ok?, value] <- Enum.map(wire["answers"], read),
          do: %{"ok" => ok?, "value" => value}

    failure
    |> Map.merge(cause)
    |> Map.merge(%{"state" => read.(wire["state"]), "results" => results})
  end

  @doc "Raises `ArgumentError` for what is no export."
  @spec read!(term()) :: %{
          name: String.t(),
          job: Turn.job(),
          state: binary(),
          caps: keyword(),
          seed: term(),
          now: integer(),
          clock: [integer()],
          playback: Playback.t()
        }
  def read!(%{"format" => @format, "wire" => wire} = failure) do
    {:ok, time, _offset} = DateTime.from_iso8601(failure["time"])
    true = length(wire["waits"]) == length(wire["answers"])
    answers = Enum.zip(wire["waits"], Enum.map(wire["answers"], &Base.decode64!/1))

    %{
      name: <<_, _::binary>> = failure["agent"],
      job: job(Base.decode64!(wire["input"]), wire["asked"] == true),
      state: tap(Base.decode64!(wire["state"]), &Codec.decode!/1),
      caps:
        for(
          cap <- ~w(timeout fuel max_memory max_input max_output)a,
          do: {cap, failure["caps"]["#{cap}"] || :infinity}
        ),
      seed:
        with(
          {seed, ""} <- Integer.parse(failure["seed"]),
          do: seed,
          else: (_ -> <<_::256>> = Base.decode64!(failure["seed"]))
        ),
      now: DateTime.to_unix(time, :millisecond),
      clock: Enum.map(failure["clock"], &String.to_integer/1),
      playback: Playback.new(answers, failure["error"]["kind"] == "timeout")
    }
  rescue
    _malformed -> reraise ArgumentError, "the exported turn is damaged", __STACKTRACE__
  end

  def read!(%{"format" => format}) when is_integer(format) and format > @format,
    do:
      raise(
        ArgumentError,
        "the exported turn has format #{format}; upgrade caxton_ex to replay it"
      )

  def read!(_other),
    do:
      raise(
        ArgumentError,
        "expected one turn from Caxton.History.failures/1, as a map or as JSON"
      )

  defp job(wire, asked?) do
    case Codec.decode!(wire) do
      %{"name" => "timer", "argument" => name} ->
        {:timer, name, 0}

      %{"name" => name, "argument" => argument} ->
        {:hook, name, argument}

      %{"name" => name} when name in ~w(init migrate shutdown) ->
        {:event, String.to_existing_atom(name)}

      _fields ->
        {:mail, {Guest.head(Guest.decode(wire)), wire, asked?}}
    end
  end
end
