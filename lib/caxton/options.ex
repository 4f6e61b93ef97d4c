defmodule Caxton.Options do
  @moduledoc false
  # Validates a function's options, and writes their docs, from one schema.
  #
  # A schema must list its required options first, each with `required: true` as its first key.
  # The check for missing options then stops at the first optional one, which keeps it cheap.

  alias Caxton.UntilError

  @type schema :: [
          {atom(), [type: term(), default: term(), doc: String.t(), required: boolean()]}
        ]

  # Larger numbers do not fit the NIF's integers.
  @max_count 2 ** 62
  # The longest timeout that `receive` takes.
  @max_timeout 2 ** 32 - 1
  # Names are cut to this length before they are compared, because a guest may have written them.
  @max_name 64
  @min_similarity 0.7

  @doc "Returns the given options, checked and cast. If a name is repeated, the first value wins."
  @spec validate!(term(), schema()) :: map()
  def validate!(opts, schema) do
    given = collect(opts, schema, opts)
    require!(schema, given)
    given
  end

  @doc "Like `validate!/2`, but adds the defaults of the options that were not given."
  @spec complete!(term(), schema()) :: map()
  def complete!(opts, schema), do: Map.merge(defaults(schema), validate!(opts, schema))

  @spec defaults(schema()) :: map()
  def defaults(schema),
    do: Map.new(schema, fn {name, spec} -> {name, Keyword.get(spec, :default)} end)

  @doc "Like `complete!/2`, but for an object from a guest. Its keys may be in camel case."
  @spec from_guest!(term(), schema()) :: map()
  def from_guest!(opts, schema) when is_map(opts) and not is_struct(opts) do
    names = Map.new(schema, fn {name, _spec} -> {Atom.to_string(name), name} end)

    given =
      for {key, value} <- opts, value != nil do
        name = guest_name!(key, names)
        {name, round_timeout(value, schema[name][:type])}
      end

    complete!(given, schema)
  end

  def from_guest!(opts, _schema) do
    raise ArgumentError, "options must be an object, got: #{show(opts)}"
  end

  defp guest_name!(key, names) do
    snake_case = key |> binary_part(0, min(byte_size(key), @max_name)) |> Macro.underscore()

    case names do
      %{^snake_case => name} -> name
      %{} -> raise ArgumentError, "unknown option #{show(key)}#{suggest(key, Map.keys(names))}"
    end
  end

  defp round_timeout(milliseconds, :timeout) when is_float(milliseconds), do: ceil(milliseconds)
  defp round_timeout(value, _type), do: value

  @doc "Describes the options as a Markdown list."
  @spec docs(schema()) :: String.t()
  def docs(schema) do
    Enum.map_join(schema, "\n", fn {name, spec} ->
      required = if spec[:required], do: "Required. "
      default = if spec[:default] != nil, do: " The default is `#{inspect(spec[:default])}`."
      "  * `#{inspect(name)}` - #{required}#{spec[:doc]}#{default}"
    end)
  end

  @doc "Inspects a user's term, briefly enough for an error message."
  @spec show(term()) :: String.t()
  def show(term), do: inspect(term, limit: 8, printable_limit: 80)

  @doc "Returns the end of a sentence about an unknown name: the nearest known one, or all."
  @spec suggest(term(), [atom() | String.t()]) :: String.t()
  def suggest(_name, []), do: ""

  def suggest(name, known) do
    case nearest(name, known) do
      {:ok, nearest} -> ", did you mean #{inspect(nearest)}?"
      :error -> ", expected one of #{Enum.map_join(known, ", ", &inspect/1)}"
    end
  end

  @doc "Finds the known name that `name` is most likely a mistyping of."
  @spec nearest(term(), [name, ...]) :: {:ok, name} | :error when name: atom() | String.t()
  def nearest(name, known) do
    text = name_text(name)
    best = Enum.max_by(known, &similarity(text, to_string(&1)))
    if similarity(text, to_string(best)) >= @min_similarity, do: {:ok, best}, else: :error
  end

  defp name_text(name) do
    if is_atom(name) or (is_binary(name) and String.valid?(name)) do
      name |> to_string() |> String.slice(0, @max_name)
    else
      ""
    end
  end

  # A part of a name always counts as similar, so that `memory` suggests `max_memory`.
  defp similarity(text, candidate) do
    part? = byte_size(text) > 2 and String.contains?(candidate, text)
    bonus = if part?, do: @min_similarity, else: 0
    String.jaro_distance(text, candidate) + bonus
  end

  defp collect([], _schema, _all), do: %{}

  defp collect([{name, value} | rest], schema, all) when is_atom(name) do
    case List.keyfind(schema, name, 0) do
      {_name, spec} ->
        rest |> collect(schema, all) |> Map.put(name, cast!(name, value, spec[:type]))

      nil ->
        raise ArgumentError,
              "unknown option #{inspect(name)}#{suggest(name, Keyword.keys(schema))}"
    end
  end

  defp collect(_other, _schema, all) do
    raise ArgumentError, "options must be a keyword list, got: #{show(all)}"
  end

  defp require!([{name, [{:required, true} | _spec]} | rest], given) do
    if is_map_key(given, name) do
      require!(rest, given)
    else
      raise ArgumentError, "the option #{inspect(name)} is required"
    end
  end

  defp require!(_optional, _given), do: :ok

  @doc "Casts the value of the option `name`, or raises `ArgumentError`."
  @spec cast!(atom(), term(), term()) :: term()
  def cast!(name, value, type) do
    case cast(type, value) do
      {:ok, cast} ->
        cast

      {:error, expected} ->
        raise ArgumentError, "the option #{inspect(name)} must be #{expected}#{got(type, value)}"
    end
  end

  # An environment or a header may hold a secret, so it is not shown.
  defp got(:env, _value), do: ""
  defp got(_type, value), do: ", got: #{show(value)}"

  @doc "Casts a value to a type. An error describes what was expected."
  @spec cast(term(), term()) :: {:ok, term()} | {:error, String.t()}
  def cast(:any, value), do: {:ok, value}
  def cast(:boolean, value), do: check(is_boolean(value), value, "true or false")
  def cast(:binary, value), do: check(is_binary(value), value, "a binary")
  def cast(:string, value), do: check(string?(value), value, "a string")
  def cast(:integer, value), do: check(is_integer(value), value, "an integer")

  def cast(:name, value) when is_atom(value) and value not in [nil, true, false], do: {:ok, value}
  def cast(:name, _value), do: {:error, "an atom"}

  def cast(:label, value) when is_atom(value) and value != nil, do: {:ok, Atom.to_string(value)}
  def cast(:label, value), do: check(string?(value), value, "a string or an atom")

  def cast(:tenant, nil), do: {:ok, nil}
  def cast(:tenant, id) when is_integer(id), do: {:ok, Integer.to_string(id)}
  def cast(:tenant, id) when is_atom(id), do: {:ok, Atom.to_string(id)}
  def cast(:tenant, id), do: check(string?(id), id, "a string, an atom or an integer")

  def cast(:count, value) when is_integer(value) and value > 0, do: {:ok, min(value, @max_count)}
  def cast(:count, _value), do: {:error, "a positive integer"}

  def cast(:limit, :infinity), do: {:ok, :infinity}
  def cast(:limit, value) when is_integer(value) and value > 0, do: {:ok, min(value, @max_count)}
  def cast(:limit, _value), do: {:error, "a positive integer or :infinity"}

  def cast(:fraction, value) when is_number(value) and value >= 0 and value <= 1, do: {:ok, value}
  def cast(:fraction, _value), do: {:error, "a number from 0 to 1"}

  def cast(:timeout, :infinity), do: {:ok, :infinity}
  def cast(:timeout, ms) when is_integer(ms) and ms >= 0, do: {:ok, min(ms, @max_timeout)}
  def cast(:timeout, _value), do: {:error, "a number of milliseconds or :infinity"}

  def cast(:moment, %DateTime{} = value), do: cast(:moment, DateTime.to_unix(value, :millisecond))
  def cast(:moment, value) when value in 0..18_000_000_000_000, do: {:ok, value}
  def cast(:moment, _value), do: {:error, "a DateTime or Unix milliseconds, from 1970 to 2540"}

  def cast(:env, value), do: cast({:named, :env_value}, value)
  def cast(:env_value, value) when is_integer(value), do: {:ok, Integer.to_string(value)}
  def cast(:env_value, value), do: check(string?(value), value, "a string or an integer")

  def cast({:in, values}, value) do
    if value in values, do: {:ok, value}, else: {:error, "one of #{inspect(values)}"}
  end

  def cast({:fun, arity}, value) when is_function(value, arity), do: {:ok, value}
  def cast({:fun, arity}, _value), do: {:error, "a function of arity #{arity}"}

  def cast({:struct, module}, value) when is_struct(value, module), do: {:ok, value}
  def cast({:struct, module}, _value), do: {:error, "a %#{inspect(module)}{}"}

  def cast({:options, schema}, value) when is_list(value), do: {:ok, complete!(value, schema)}
  def cast({:options, _schema}, _value), do: {:error, "a keyword list"}
  def cast({:custom, module, function}, value), do: apply(module, function, [value])

  def cast({:list, type}, values) when is_list(values) do
    case UntilError.map(values, &cast(type, &1)) do
      {:ok, values} -> {:ok, values}
      {:error, expected} -> {:error, "a list, each element #{expected}"}
    end
  end

  def cast({:list, _type}, _value), do: {:error, "a list"}

  # `:named` takes a keyword list or a map, and gives a map with string keys.
  def cast({:named, type}, map) when is_map(map) and not is_struct(map) do
    cast_pairs(Map.to_list(map), type, %{})
  end

  def cast({:named, type}, pairs), do: cast_pairs(pairs, type, %{})

  defp cast_pairs([], _type, named), do: {:ok, named}

  defp cast_pairs([{name, value} | rest], type, named) do
    case {cast(:label, name), cast(type, value)} do
      {{:ok, name}, {:ok, value}} ->
        cast_pairs(rest, type, Map.put_new(named, name, value))

      {{:ok, _}, {:error, expected}} ->
        {:error, "a keyword list or a map, each value #{expected}"}

      {{:error, _}, _value} ->
        {:error, "a keyword list or a map"}
    end
  end

  defp cast_pairs(_other, _type, _named), do: {:error, "a keyword list or a map"}

  defp string?(value), do: is_binary(value) and String.valid?(value)

  defp check(true, value, _expected), do: {:ok, value}
  defp check(false, _value, expected), do: {:error, expected}
end
