defmodule Caxton.Tenant.Settings do
  @moduledoc false
  # A tenant's weight, quotas and prefix: their schema, and their place in the NIF's scheduler.

  alias Caxton.{Native, Options}

  @limits [
    weight: [
      type: {:custom, __MODULE__, :validate_weight},
      doc: "Its share beside other busy tenants, from 1 to 10,000. Without any, that is 1."
    ],
    max_concurrency: [type: :limit, doc: "How many of its calls may be running or suspended."],
    fuel_rate: [type: :limit, doc: "Fuel a second. It can save up one second's worth."],
    max_memory: [type: :limit, doc: "Bytes for its instances, kept globals and mailboxes."],
    max_agents: [type: :limit, doc: "How many of its agents may be running."],
    max_store_bytes: [type: :limit, doc: "Bytes in each platform's store, from all nodes."],
    max_tool_calls: [type: :limit, doc: "How many tool calls one call or turn may make."]
  ]

  @prefix [
    prefix: [
      type: {:custom, __MODULE__, :validate_prefix},
      doc: "Only this tenant's agents may have names that begin with it."
    ]
  ]

  # What the NIF takes for `:infinity`.
  @unlimited 2 ** 64 - 1

  @typedoc "A tenant's name, or `:default` for what applies where a tenant has set nothing."
  @type subject :: String.t() | :default

  @spec options() :: Options.schema()
  def options, do: @limits ++ @prefix

  @spec validate_weight(term()) :: {:ok, pos_integer()} | {:error, String.t()}
  def validate_weight(weight) when weight in 1..10_000, do: {:ok, weight}
  def validate_weight(_other), do: {:error, "an integer from 1 to 10000"}

  @spec validate_prefix(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_prefix(prefix) do
    if is_binary(prefix) and byte_size(prefix) in 1..254 and String.valid?(prefix) do
      {:ok, prefix}
    else
      {:error, "a string of 1 to 254 bytes"}
    end
  end

  @doc "Replaces the settings. Raises `ArgumentError` for a wrong one."
  @spec put!(subject(), keyword()) :: :ok
  def put!(subject, settings) do
    {prefix, limits} = settings |> Options.complete!(options()) |> Map.pop(:prefix)
    limits = Map.new(limits, fn {name, limit} -> {name, to_native(limit)} end)
    store!(subject, limits, prefix)
  end

  @doc "Returns what `put!/2` was last given."
  @spec get(subject()) :: keyword()
  def get(:default), do: to_keyword(Native.tenant_defaults())

  def get(name) do
    {limits, prefix} = Native.tenant_settings(name)
    to_keyword(Map.put(limits, :prefix, prefix))
  end

  defp store!(:default, limits, nil), do: Native.put_tenant_defaults(limits)

  defp store!(:default, _limits, _prefix) do
    raise ArgumentError, "a :prefix belongs to one tenant, so it cannot be a default"
  end

  defp store!(name, limits, prefix) do
    case Native.put_tenant(name, limits, prefix) do
      {:ok, :ok} ->
        :ok

      {:error, taken} ->
        raise ArgumentError,
              "the prefix #{inspect(prefix)} overlaps another tenant's prefix, #{inspect(taken)}"
    end
  end

  defp to_keyword(settings) do
    for {name, _schema} <- options(), value = settings[name], do: {name, from_native(value)}
  end

  defp to_native(:infinity), do: @unlimited
  defp to_native(limit), do: limit

  defp from_native(@unlimited), do: :infinity
  defp from_native(value), do: value
end
