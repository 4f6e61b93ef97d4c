defmodule Caxton.Agent.Manifest do
  @moduledoc false
  # Turns the option `manifest:` into the start options that it stands for.

  alias Caxton.{Codec, ManifestError, Native, Options}

  @units %{"Mi" => 1024 ** 2, "Gi" => 1024 ** 3, "MB" => 1000 ** 2, "GB" => 1000 ** 3}
  @fuel_per_millicore 1_000_000
  @scaling %{"min_instances" => 1, "max_instances" => 10, "target_cpu_utilization" => 70}

  @doc "An option that is given wins over the manifest."
  @spec expand(keyword()) :: {:ok, keyword()} | {:error, Exception.t()}
  def expand(opts) do
    with true <- Keyword.keyword?(opts) and opts[:manifest] != nil,
         {:ok, manifest} <- read(opts[:manifest]),
         [] <- faults(manifest, schema(), []) ++ order(manifest) do
      {:ok, Keyword.merge(options(manifest), Keyword.delete(opts, :manifest))}
    else
      false -> {:ok, opts}
      {:error, error} -> {:error, error}
      faults -> {:error, %ManifestError{errors: faults}}
    end
  end

  defp schema do
    %{
      "name" => {:required, {~r/\A[a-z0-9-]{1,255}\z/, "lowercase letters, digits and hyphens"}},
      "resources" =>
        {:required,
         %{
           "memory" =>
             {:required,
              {~r/\A0*[1-9]\d{0,8}(Mi|Gi|MB|GB)\z/,
               ~s(a size above zero, such as "10MB" or "256Mi")}},
           "cpu" =>
             {:required,
              {~r/\A0*[1-9]\d{0,8}m?\z/,
               ~s(cores or millicores above zero, such as "2" or "100m")}}
         }},
      "environment" => :strings,
      "scaling" => %{
        "min_instances" => 0..10_000,
        "max_instances" => 1..10_000,
        "target_cpu_utilization" => 1..100
      }
    }
  end

  defp read(%{} = manifest) do
    with {:error, error} <- Codec.normalize(manifest, "manifest"), do: [{"", error.message}]
  end

  defp read(given) when is_binary(given) do
    if String.contains?(given, ["{", <<0>>]) and not File.regular?(given) do
      parse(given)
    else
      case File.read(given) do
        {:ok, bytes} ->
          parse(bytes)

        {:error, reason} ->
          {:error, %File.Error{reason: reason, action: "read the manifest", path: given}}
      end
    end
  end

  defp read(other),
    do:
      raise(
        ArgumentError,
        "the option :manifest must be a path, JSON text or a map, got: #{Options.show(other)}"
      )

  defp parse(bytes) do
    with {:ok, {text, _id}} <- Native.read_source_slow(bytes),
         {:ok, manifest} <- Codec.from_json(text) do
      {:ok, manifest}
    else
      {:error, %{message: why}} -> [{"", "is not JSON: #{why}"}]
      {:error, why} -> [{"", "cannot be read: #{why}"}]
    end
  end

  defp faults(value, {:required, rule}, path), do: faults(value, rule, path)

  defp faults(value, {pattern, expected}, path),
    do: expect(is_binary(value) and value =~ pattern, expected, value, path)

  defp faults(value, %Range{} = range, path),
    do:
      expect(
        whole(value) in range,
        "an integer from #{range.first} to #{range.last}",
        value,
        path
      )

  defp faults(value, _object, path) when not is_map(value),
    do: expect(false, "an object", value, path)

  defp faults(object, :strings, path),
    do:
      Enum.flat_map(object, fn {key, value} ->
        expect(is_binary(value), "a string", value, path ++ [key])
      end)

  defp faults(object, fields, path) do
    missing =
      for {key, {:required, _rule}} <- fields,
          not is_map_key(object, key),
          do: fault(path ++ [key], "is missing")

    Enum.flat_map(object, fn
      {key, value} when is_map_key(fields, key) ->
        faults(value, fields[key], path ++ [key])

      {key, _value} ->
        [fault(path ++ [key], "is unknown" <> Options.suggest(key, Map.keys(fields)))]
    end) ++ missing
  end

  # JSON has one kind of number.
  defp whole(value) when is_float(value) and value == trunc(value), do: trunc(value)
  defp whole(value), do: value

  defp scaling(given),
    do: Map.merge(@scaling, given, fn _key, _default, value -> whole(value) end)

  defp order(%{"scaling" => %{} = scaling}) do
    %{"min_instances" => min, "max_instances" => max} = scaling(scaling)
    in_order? = not (is_integer(min) and is_integer(max) and max > 0) or min <= max
    expect(in_order?, "at most max_instances", min, ~w(scaling min_instances))
  end

  defp order(_manifest), do: []

  defp expect(true, _expected, _value, _path), do: []

  defp expect(false, expected, value, path),
    do: [fault(path, "must be #{expected}, got: #{Options.show(value)}")]

  defp fault(path, text), do: {Enum.join(path, "."), text}

  defp options(%{"name" => name, "resources" => %{"memory" => memory, "cpu" => cpu}} = manifest) do
    {size, unit} = Integer.parse(memory)

    millicores =
      with {count, ""} <- Integer.parse(cpu), do: count * 1000, else: ({count, "m"} -> count)

    [name: name, max_memory: size * @units[unit], fuel_rate: millicores * @fuel_per_millicore] ++
      [env: Map.get(manifest, "environment", %{})] ++ replicas(manifest["scaling"])
  end

  defp replicas(nil), do: []

  defp replicas(scaling) do
    scaling = scaling(scaling)

    [
      replicas: [
        min: scaling["min_instances"],
        max: scaling["max_instances"],
        target: scaling["target_cpu_utilization"]
      ]
    ]
  end
end
