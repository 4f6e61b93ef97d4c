defmodule Caxton.Agent.Manifest do
  @moduledoc false
  # Turns the option `manifest:` into the start options that it stands for.

  alias Caxton.{Codec, ManifestError, Native, Options}

  @units %{"Mi" => 1024 ** 2, "Gi" => 1024 ** 3, "MB" => 1000 ** 2, "GB" => 1000 ** 3}
  @fuel_per_millicore 1_000_000
  @default_scaling %{"min_instances" => 1, "max_instances" => 10, "target_cpu_utilization" => 70}

  @doc "Replaces `:manifest` with its options. An option that is also given directly wins."
  @spec expand(keyword()) :: {:ok, keyword()} | {:error, Exception.t()}
  def expand(opts) do
    if Keyword.keyword?(opts) and opts[:manifest] != nil do
      with {:ok, manifest} <- read(opts[:manifest]),
           :ok <- validate(manifest) do
        {:ok, Keyword.merge(to_options(manifest), Keyword.delete(opts, :manifest))}
      end
    else
      {:ok, opts}
    end
  end

  ## Reading

  defp read(%{} = manifest) do
    case Codec.normalize(manifest, "manifest") do
      {:ok, manifest} -> {:ok, manifest}
      {:error, error} -> unreadable(error.message)
    end
  end

  defp read(text_or_path) when is_binary(text_or_path) do
    # JSON text has a brace, or a NUL byte if it is UTF-16. A path may have a brace too.
    if String.contains?(text_or_path, ["{", <<0>>]) and not File.regular?(text_or_path) do
      parse(text_or_path)
    else
      read_file(text_or_path)
    end
  end

  defp read(other) do
    raise ArgumentError,
          "the option :manifest must be a path, JSON text or a map, got: #{Options.show(other)}"
  end

  defp read_file(path) do
    case File.read(path) do
      {:ok, bytes} ->
        parse(bytes)

      {:error, reason} ->
        {:error, %File.Error{reason: reason, action: "read the manifest", path: path}}
    end
  end

  defp parse(bytes) do
    case Native.read_source_slow(bytes) do
      {:ok, {text, _id}} -> parse_json(text)
      {:error, why} -> unreadable("cannot be read: #{why}")
    end
  end

  defp parse_json(text) do
    case Codec.from_json(text) do
      {:ok, manifest} -> {:ok, manifest}
      {:error, error} -> unreadable("is not JSON: #{error.message}")
    end
  end

  defp unreadable(problem), do: {:error, %ManifestError{errors: [{"", problem}]}}

  ## Validating

  defp validate(manifest) do
    case faults(manifest, schema(), []) ++ scaling_faults(manifest) do
      [] -> :ok
      faults -> {:error, %ManifestError{errors: faults}}
    end
  end

  defp schema do
    name = {:text, ~r/\A[a-z0-9-]{1,255}\z/, "lowercase letters, digits and hyphens"}

    memory =
      {:text, ~r/\A0*[1-9]\d{0,8}(Mi|Gi|MB|GB)\z/,
       ~s(a size above zero, such as "10MB" or "256Mi")}

    cpu =
      {:text, ~r/\A0*[1-9]\d{0,8}m?\z/, ~s(cores or millicores above zero, such as "2" or "100m")}

    resources = %{"memory" => {:required, memory}, "cpu" => {:required, cpu}}

    scaling = %{
      "min_instances" => {:integer, 0..10_000},
      "max_instances" => {:integer, 1..10_000},
      "target_cpu_utilization" => {:integer, 1..100}
    }

    {:object,
     %{
       "name" => {:required, name},
       "resources" => {:required, {:object, resources}},
       "environment" => :object_of_strings,
       "scaling" => {:object, scaling}
     }}
  end

  defp faults(value, {:required, rule}, path), do: faults(value, rule, path)

  defp faults(value, {:text, pattern, expected}, path) do
    if is_binary(value) and value =~ pattern, do: [], else: [wrong(path, expected, value)]
  end

  defp faults(value, {:integer, range}, path) do
    if whole(value) in range do
      []
    else
      [wrong(path, "an integer from #{range.first} to #{range.last}", value)]
    end
  end

  defp faults(%{} = object, :object_of_strings, path) do
    for {key, value} <- object, not is_binary(value), do: wrong(path ++ [key], "a string", value)
  end

  defp faults(%{} = object, {:object, rules}, path) do
    present =
      Enum.flat_map(object, fn {key, value} ->
        case rules do
          %{^key => rule} -> faults(value, rule, path ++ [key])
          %{} -> [fault(path ++ [key], "is unknown" <> Options.suggest(key, Map.keys(rules)))]
        end
      end)

    missing =
      for {key, {:required, _rule}} <- rules, not is_map_key(object, key) do
        fault(path ++ [key], "is missing")
      end

    present ++ missing
  end

  defp faults(value, _object_rule, path), do: [wrong(path, "an object", value)]

  defp scaling_faults(%{"scaling" => %{} = scaling}) do
    %{"min_instances" => min, "max_instances" => max} = complete_scaling(scaling)

    # Values that are wrong by themselves have been reported by `faults/3`.
    if is_integer(min) and is_integer(max) and max > 0 and min > max do
      [wrong(["scaling", "min_instances"], "at most max_instances", min)]
    else
      []
    end
  end

  defp scaling_faults(_manifest), do: []

  defp wrong(path, expected, value) do
    fault(path, "must be #{expected}, got: #{Options.show(value)}")
  end

  defp fault(path, problem), do: {Enum.join(path, "."), problem}

  ## Converting

  defp to_options(%{"name" => name, "resources" => resources} = manifest) do
    options = [
      name: name,
      max_memory: bytes(resources["memory"]),
      fuel_rate: millicores(resources["cpu"]) * @fuel_per_millicore,
      env: Map.get(manifest, "environment", %{})
    ]

    options ++ replica_options(manifest["scaling"])
  end

  defp bytes(memory) do
    {size, unit} = Integer.parse(memory)
    size * Map.fetch!(@units, unit)
  end

  defp millicores(cpu) do
    case Integer.parse(cpu) do
      {cores, ""} -> cores * 1000
      {millicores, "m"} -> millicores
    end
  end

  defp replica_options(nil), do: []

  defp replica_options(scaling) do
    %{"min_instances" => min, "max_instances" => max, "target_cpu_utilization" => target} =
      complete_scaling(scaling)

    [replicas: [min: min, max: max, target: target]]
  end

  defp complete_scaling(given) do
    Map.merge(@default_scaling, given, fn _key, _default, value -> whole(value) end)
  end

  # JSON does not tell 2.0 from 2.
  defp whole(value) when is_float(value) and value == trunc(value), do: trunc(value)
  defp whole(value), do: value
end
