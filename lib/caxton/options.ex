defmodule Caxton.Options do
  @moduledoc false
  # One schema both checks a function's options and writes their docs.

  @type schema :: [
          {atom(), [type: term(), default: term(), doc: String.t(), required: boolean()]}
        ]

  # Past this a number no longer fits the NIF's integers.
  @largest 2 ** 62
  # The longest wait that `receive` takes.
  @longest 2 ** 32 - 1

  @doc "The options that were given, checked and cast. Of two with one name, the first holds."
  @spec validate!(term(), schema()) :: map()
  def validate!(opts, schema) do
    given = collect(opts, schema, opts)
    require!(schema, given)
    given
  end

  @doc "As `validate!/2`, and with the defaults of the rest."
  @spec complete!(term(), schema()) :: map()
  def complete!(opts, schema) do
    defaults =
      for {name, spec} <- schema,
          do: List.keyfind(spec, :default, 0, {:default, nil}) |> put_elem(0, name)

    Map.merge(Map.new(defaults), validate!(opts, schema))
  end

  @doc "As `complete!/2`, for an object from a guest. Its keys may be in camel case."
  @spec from_guest!(term(), schema()) :: map()
  def from_guest!(opts, schema) when is_map(opts) and not is_struct(opts) do
    known = Map.new(schema, fn {name, _spec} -> {Atom.to_string(name), name} end)

    for {key, value} <- opts, value != nil do
      name = known[Macro.underscore(binary_part(key, 0, min(byte_size(key), 64)))]

      {name ||
         raise(ArgumentError, "unknown option #{show(key)}#{suggest(key, Map.keys(known))}"),
       whole(value, schema[name][:type])}
    end
    |> complete!(schema)
  end

  def from_guest!(opts, _schema),
    do: raise(ArgumentError, "options must be an object, got: #{show(opts)}")

  @spec docs(schema()) :: String.t()
  def docs(schema) do
    Enum.map_join(schema, "\n", fn {name, spec} ->
      default = if spec[:default] != nil, do: " The default is `#{inspect(spec[:default])}`."
      "  * `#{inspect(name)}` - #{if spec[:required], do: "Required. "}#{spec[:doc]}#{default}"
    end)
  end

  @doc "A user's term, short enough for an error message."
  @spec show(term()) :: String.t()
  def show(term), do: inspect(term, limit: 8, printable_limit: 80)

  @doc "The nearest of `known` to a mistyped name, as the end of a sentence."
  @spec suggest(term(), [atom() | String.t()]) :: String.t()
  def suggest(_name, []), do: ""

  def suggest(name, known) do
    text =
      if is_atom(name) or (is_binary(name) and String.valid?(name)),
        do: String.slice("#{name}", 0, 64),
        else: ""

    nearness =
      &(String.jaro_distance(text, "#{&1}") +
          if(byte_size(text) > 2 and "#{&1}" =~ text, do: 0.7, else: 0))

    nearest = Enum.max_by(known, nearness)

    if nearness.(nearest) >= 0.7,
      do: ", did you mean #{inspect(nearest)}?",
      else: ", expected one of #{Enum.map_join(known, ", ", &inspect/1)}"
  end

  defp collect([], _schema, _all), do: %{}

  defp collect([{name, value} | rest], schema, all) when is_atom(name) do
    case List.keyfind(schema, name, 0) do
      {_, spec} ->
        rest |> collect(schema, all) |> Map.put(name, cast!(name, value, spec[:type]))

      nil ->
        raise ArgumentError,
              "unknown option #{inspect(name)}#{suggest(name, Keyword.keys(schema))}"
    end
  end

  defp collect(_other, _schema, all),
    do: raise(ArgumentError, "options must be a keyword list, got: #{show(all)}")

  # Required options come first in a schema, and say so first, so that this costs a hot path nothing.
  defp require!([{name, [{:required, true} | _]} | _], given) when not is_map_key(given, name),
    do: raise(ArgumentError, "the option #{inspect(name)} is required")

  defp require!([{_, [{:required, true} | _]} | rest], given), do: require!(rest, given)
  defp require!(_optional, _given), do: :ok

  @spec cast!(atom(), term(), term()) :: term()
  def cast!(name, value, type) do
    case cast(type, value) do
      {:ok, cast} ->
        cast

      {:error, expected} ->
        raise ArgumentError, "the option #{inspect(name)} must be #{expected}#{got(type, value)}"
    end
  end

  @spec cast(term(), term()) :: {:ok, term()} | {:error, String.t()}
  def cast(:name, value) when is_atom(value) and value not in [nil, true, false], do: {:ok, value}
  def cast(:name, _), do: {:error, "an atom"}
  def cast(:boolean, value), do: check(is_boolean(value), value, "true or false")
  def cast(:binary, value), do: check(is_binary(value), value, "a binary")

  def cast(:string, value),
    do: check(is_binary(value) and String.valid?(value), value, "a string")

  def cast(:integer, value), do: check(is_integer(value), value, "an integer")
  def cast(:any, value), do: {:ok, value}
  def cast(:count, value) when is_integer(value) and value > 0, do: {:ok, min(value, @largest)}
  def cast(:count, _), do: {:error, "a positive integer"}

  def cast(:fraction, value),
    do: check(is_number(value) and value >= 0 and value <= 1, value, "a number from 0 to 1")

  def cast(:limit, :infinity), do: {:ok, :infinity}

  def cast(:limit, value),
    do: with({:error, _} <- cast(:count, value), do: {:error, "a positive integer or :infinity"})

  def cast(:timeout, :infinity), do: {:ok, :infinity}
  def cast(:timeout, value) when is_integer(value) and value >= 0, do: {:ok, min(value, @longest)}
  def cast(:timeout, _), do: {:error, "a number of milliseconds or :infinity"}
  def cast(:moment, %DateTime{} = value), do: cast(:moment, DateTime.to_unix(value, :millisecond))
  def cast(:moment, value) when value in 0..18_000_000_000_000, do: {:ok, value}
  def cast(:moment, _), do: {:error, "a DateTime or Unix milliseconds, from 1970 to 2540"}
  def cast({:in, values}, value), do: check(value in values, value, "one of #{inspect(values)}")

  def cast({:fun, arity}, value),
    do: check(is_function(value, arity), value, "a function of arity #{arity}")

  def cast({:struct, module}, value),
    do: check(is_struct(value, module), value, "a %#{inspect(module)}{}")

  def cast({:options, schema}, value), do: {:ok, complete!(value, schema)}
  def cast({:custom, module, function}, value), do: apply(module, function, [value])
  def cast(:label, value) when is_atom(value) and value != nil, do: {:ok, Atom.to_string(value)}

  def cast(:label, value),
    do: with({:error, _} <- cast(:string, value), do: {:error, "a string or an atom"})

  def cast({:list, type}, values) when is_list(values) do
    cast = Enum.map(values, &cast(type, &1))

    case List.keyfind(cast, :error, 0) do
      nil -> {:ok, Enum.map(cast, &elem(&1, 1))}
      {:error, expected} -> {:error, "a list, each element #{expected}"}
    end
  end

  def cast({:list, _type}, _value), do: {:error, "a list"}

  def cast({:named, type}, pairs)
      when is_list(pairs) or (is_map(pairs) and not is_struct(pairs)) do
    Enum.reduce_while(pairs, {:ok, %{}}, fn pair, {:ok, named} ->
      with {name, value} <- pair,
           {:ok, name} <- cast(:label, name),
           {:value, {:ok, value}} <- {:value, cast(type, value)} do
        {:cont, {:ok, Map.put_new(named, name, value)}}
      else
        {:value, {:error, expected}} ->
          {:halt, {:error, "a keyword list or a map, each value #{expected}"}}

        _ ->
          {:halt, cast({:named, type}, nil)}
      end
    end)
  end

  def cast({:named, _type}, _value), do: {:error, "a keyword list or a map"}
  def cast(:env, value), do: cast({:named, :string}, value)

  # An environment or a header may hold a secret.
  defp got(:env, _value), do: ""
  defp got(_type, value), do: ", got: #{show(value)}"

  defp whole(milliseconds, :timeout) when is_float(milliseconds), do: ceil(milliseconds)
  defp whole(value, _type), do: value

  defp check(true, value, _expected), do: {:ok, value}
  defp check(false, _value, expected), do: {:error, expected}
end
