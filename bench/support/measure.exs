defmodule Measure do
  @moduledoc false
  # Times are in microseconds.

  @type latency :: %{p50: float(), p99: float(), rate: number()}

  @doc "Returns an order that takes 140 bytes as JSON."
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

  @spec order_json() :: String.t()
  def order_json do
    {:ok, json} = Caxton.run(compile!("export default (x) => JSON.stringify(x)"), order())
    140 = byte_size(json)
    json
  end

  @spec latency(pos_integer(), (() -> term())) :: latency()
  def latency(count, fun), do: summary(times(count, fun))

  @doc "Times `count` calls one by one, after a tenth as many to warm up."
  @spec times(pos_integer(), (() -> term())) :: [float()]
  def times(count, fun) do
    repeat(div(count, 10), fun)
    # The times are kept off the heap, where collecting them would count against the calls.
    times = :atomics.new(count, [])
    Enum.each(1..count, &:atomics.put(times, &1, round(time(fun) * 1000)))
    for index <- 1..count, do: :atomics.get(times, index) / 1000
  end

  @doc """
  Calls the functions in turn for some rounds, and returns a list of results for each function.

  A slow spell of the machine then falls on all of them.
  """
  @spec alternate(pos_integer(), [(() -> result)]) :: [[result]] when result: term()
  def alternate(rounds, funs) do
    results = for _ <- 1..rounds, do: Enum.map(funs, fn fun -> fun.() end)
    Enum.zip_with(results, &Function.identity/1)
  end

  @doc "The median of each round's ratio."
  @spec ratio([number()], [number()]) :: String.t()
  def ratio(these, those), do: number(median(Enum.zip_with(these, those, &(&1 / &2))))

  @doc "The median of each figure."
  @spec typical([latency()]) :: latency()
  def typical(rounds) do
    Map.new([:p50, :p99, :rate], fn key -> {key, median(Enum.map(rounds, & &1[key]))} end)
  end

  @spec summary([number()]) :: latency()
  def summary(times) do
    sorted = Enum.sort(times)
    rate = length(times) / Enum.sum(times) * 1.0e6
    %{p50: quantile(sorted, 0.5), p99: quantile(sorted, 0.99), rate: rate}
  end

  defp quantile(sorted, share), do: Enum.at(sorted, floor(length(sorted) * share))

  @spec time((() -> term())) :: float()
  def time(fun) do
    start = System.monotonic_time(:nanosecond)
    fun.()
    (System.monotonic_time(:nanosecond) - start) / 1000
  end

  @doc "Calls a second, over all of `callers` processes. `fun` gets its caller's number."
  @spec throughput(pos_integer(), pos_integer(), (pos_integer() -> term())) :: float()
  def throughput(callers, count, fun) do
    start = fn caller -> Task.async(fn -> repeat(count, fn -> fun.(caller) end) end) end
    microseconds = time(fn -> 1..callers |> Enum.map(start) |> Task.await_many(:infinity) end)
    callers * count / microseconds * 1.0e6
  end

  @doc "Calls a second, while a process for each argument calls `fun` with it for a fixed time."
  @spec rate([argument], pos_integer(), (argument -> term())) :: float() when argument: term()
  def rate(arguments, milliseconds, fun) do
    deadline = System.monotonic_time(:millisecond) + milliseconds
    start = fn argument -> Task.async(fn -> count_calls(fun, argument, deadline, 0) end) end

    {microseconds, counts} =
      :timer.tc(fn -> arguments |> Enum.map(start) |> Task.await_many(:infinity) end)

    Enum.sum(counts) / microseconds * 1.0e6
  end

  defp count_calls(fun, argument, deadline, count) do
    fun.(argument)

    if System.monotonic_time(:millisecond) < deadline do
      count_calls(fun, argument, deadline, count + 1)
    else
      count + 1
    end
  end

  @doc "Polls until `check` is true. After a minute or more, it raises with the description."
  @spec wait_until(String.t(), (() -> boolean()), non_neg_integer()) :: :ok
  def wait_until(description, check, tries \\ 12_000) do
    cond do
      check.() ->
        :ok

      tries == 0 ->
        raise "gave up waiting until #{description}"

      true ->
        Process.sleep(5)
        wait_until(description, check, tries - 1)
    end
  end

  @spec free_port() :: :inet.port_number()
  def free_port do
    {:ok, socket} = :gen_tcp.listen(0, ip: :loopback)
    {:ok, port} = :inet.port(socket)
    :ok = :gen_tcp.close(socket)
    port
  end

  @spec repeat(non_neg_integer(), (() -> term())) :: :ok
  def repeat(count, fun), do: Enum.each(1..count//1, fn _ -> fun.() end)

  @spec median([number()]) :: number()
  def median(values), do: quantile(Enum.sort(values), 0.5)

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
        mebibytes = number(status_field(status, "VmRSS") / 1024)
        descriptors = length(File.ls!("/proc/self/fd"))
        "#{mebibytes} MiB, #{descriptors} descriptors, #{status_field(status, "Threads")} threads"

      {:error, _} ->
        "not measured: there is no /proc"
    end
  end

  @doc "Resident bytes of this node. Linux only."
  @spec resident() :: pos_integer()
  def resident, do: 1024 * status_field(File.read!("/proc/self/status"), "VmRSS")

  @doc "Returns the most resident bytes that the kernel saw while `fun` ran, and the result."
  @spec with_peak_resident((() -> result)) :: {pos_integer(), result} when result: term()
  def with_peak_resident(fun) do
    File.write!("/proc/self/clear_refs", "5")
    result = fun.()
    {1024 * status_field(File.read!("/proc/self/status"), "VmHWM"), result}
  end

  defp status_field(status, name) do
    [_line, digits] = Regex.run(~r/^#{name}:\s*(\d+)/m, status)
    String.to_integer(digits)
  end
end
