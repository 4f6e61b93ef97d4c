defmodule Measure do
  @moduledoc false
  # Times are in microseconds.

  @type latency :: %{p50: float(), p99: float(), rate: number()}

  @doc "140 bytes as JSON."
  @spec order() :: map()
  def order do
    items = [%{"sku" => "A-100", "qty" => 2}, %{"sku" => "B-7", "qty" => 1}]

    %{
      "id" => 12_345,
      "customer" => "Harbour Books and Maps Ltd",
      "currency" => "EUR",
      "items" => items,
      "express" => true
    }
  end

  @spec latency(pos_integer(), (() -> term())) :: latency()
  def latency(count, fun), do: summary(times(count, fun))

  @doc "Times `count` calls one by one, after a tenth as many to warm up."
  @spec times(pos_integer(), (() -> term())) :: [float()]
  def times(count, fun) do
    repeat(div(count, 10), fun)
    # Not on the heap, where collecting them would count against the calls.
    times = :atomics.new(count, [])
    Enum.each(1..count, &:atomics.put(times, &1, round(time(fun) * 1000)))
    for index <- 1..count, do: :atomics.get(times, index) / 1000
  end

  @doc "Each function's results, taken in rounds, so that a slow spell of the machine falls on all."
  @spec alternate(pos_integer(), [(() -> result)]) :: [[result]] when result: term()
  def alternate(rounds, funs),
    do: Enum.zip_with(for(_ <- 1..rounds, do: Enum.map(funs, & &1.())), & &1)

  @doc "The median of each round's ratio."
  @spec ratio([number()], [number()]) :: String.t()
  def ratio(these, those), do: number(median(Enum.zip_with(these, those, &(&1 / &2))))

  @doc "The median of each figure."
  @spec typical([latency()]) :: latency()
  def typical(rounds),
    do: Map.new([:p50, :p99, :rate], fn key -> {key, median(Enum.map(rounds, & &1[key]))} end)

  @spec summary([number()]) :: latency()
  def summary(times) do
    sorted = times |> Enum.sort() |> List.to_tuple()
    at = &elem(sorted, floor(tuple_size(sorted) * &1))
    %{p50: at.(0.5), p99: at.(0.99), rate: length(times) / Enum.sum(times) * 1.0e6}
  end

  @spec time((() -> term())) :: float()
  def time(fun) do
    start = System.monotonic_time(:nanosecond)
    fun.()
    (System.monotonic_time(:nanosecond) - start) / 1000
  end

  @doc "Calls a second, over all of `callers` processes. `fun` gets its caller's number."
  @spec throughput(pos_integer(), pos_integer(), (pos_integer() -> term())) :: float()
  def throughput(callers, count, fun) do
    work = fn caller -> Task.async(fn -> repeat(count, fn -> fun.(caller) end) end) end

    callers * count / time(fn -> 1..callers |> Enum.map(work) |> Task.await_many(:infinity) end) *
      1.0e6
  end

  @spec repeat(non_neg_integer(), (() -> term())) :: :ok
  def repeat(count, fun), do: Enum.each(1..count//1, fn _ -> fun.() end)

  @spec median([number()]) :: number()
  def median(values), do: summary(values).p50

  @spec compile!(String.t()) :: Caxton.Module.t()
  def compile!(source) do
    {:ok, module} = Caxton.compile(source)
    module
  end

  @spec row(String.t(), latency() | String.t()) :: :ok
  def row(name, %{p50: p50, p99: p99, rate: rate}),
    do: row(name, "p50 #{number(p50)} µs   p99 #{number(p99)} µs   #{number(rate)}/s")

  def row(name, text), do: IO.puts("#{String.pad_trailing(name, 52)} #{text}")

  @spec number(number()) :: String.t()
  def number(value) when abs(value) < 10, do: :erlang.float_to_binary(value / 1, decimals: 2)
  def number(value) when abs(value) < 100, do: :erlang.float_to_binary(value / 1, decimals: 1)
  def number(value), do: String.replace("#{round(value)}", ~r/\B(?=(\d{3})+$)/, ",")

  @doc "Resident megabytes, descriptors and threads of this node. Linux only."
  @spec footprint() :: String.t()
  def footprint do
    case File.read("/proc/self/status") do
      {:ok, status} ->
        [rss, threads] =
          for name <- ["VmRSS", "Threads"],
              do:
                status
                |> String.split("#{name}:")
                |> List.last()
                |> String.trim()
                |> Integer.parse()
                |> elem(0)

        "#{number(rss / 1024)} MiB, #{length(File.ls!("/proc/self/fd"))} descriptors, #{threads} threads"

      {:error, _} ->
        "not measured: there is no /proc"
    end
  end
end
