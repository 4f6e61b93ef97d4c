defmodule Caxton.Template do
  @moduledoc """
  A pattern that selects messages, for `matches?/2` and `Caxton.Agent.receive/2`.

      iex> alias Caxton.{Message, Template}
      iex> urgent = Template.new(performative: [:request, :query], content: %{"priority" => "high"})
      iex> template = Template.all([urgent, Template.negate(sender: "noisy")])
      iex> Template.matches?(template, %Message{sender: "ui", content: %{"priority" => "high", "n" => 1}})
      true

  Functions that take a template also take anything that `new/1` takes. Guests write templates as
  data, with the keys `all`, `any`, `not` and `like` in place of this module's functions.
  """

  alias Caxton.{Message, Options}
  alias Caxton.Message.Fields

  defstruct [:test]

  @opaque t :: %__MODULE__{test: term()}
  @type source :: t() | keyword() | map() | Message.t() | (Message.t() -> as_boolean(term()))

  @doc """
  Makes a template from a function, from an example message, or from fields.

  An example matches on each field that it has, except `id` and `timestamp`.

  Fields are those of `Caxton.Message`, and `:topic`, the topic that a message was published to.
  Give a field a value to equal, a list of choices, or a function that tests it. For `:content`
  and `:params` the value is a pattern, in which a map matches any map that has at least its keys.
  """
  @spec new(source()) :: t()
  def new(%__MODULE__{} = template), do: template
  def new(fun) when is_function(fun, 1), do: %__MODULE__{test: {:where, fun}}

  def new(%Message{} = example) do
    example
    |> Map.from_struct()
    |> Map.drop([:id, :timestamp])
    |> Enum.reject(fn {_field, value} -> value == nil end)
    |> new()
  end

  def new(fields) when is_list(fields) or is_map(fields) do
    %__MODULE__{test: {:all, Enum.map(fields, &field_test/1)}}
  end

  @doc "Matches what all of the templates match."
  @spec all([source()]) :: t()
  def all(templates), do: %__MODULE__{test: {:all, Enum.map(templates, &new(&1).test)}}

  @doc "Matches what any of the templates matches."
  @spec any([source()]) :: t()
  def any(templates), do: %__MODULE__{test: {:any, Enum.map(templates, &new(&1).test)}}

  @doc "Matches what the template does not."
  @spec negate(source()) :: t()
  def negate(template), do: %__MODULE__{test: {:not, new(template).test}}

  @doc "Returns whether the message matches the template."
  @spec matches?(source(), Message.t()) :: boolean()
  def matches?(template, %Message{} = message), do: holds?(new(template).test, message)

  # Whether `value` matches `pattern`. A map may have more keys than its pattern has.
  @doc false
  @spec contains?(term(), term()) :: boolean()
  def contains?(pattern, value) when is_struct(pattern), do: pattern == value

  def contains?(pattern, value) when is_map(pattern) and is_map(value) do
    Enum.all?(pattern, fn {key, wanted} ->
      # What a guest sent has string keys.
      key = if is_atom(key) and not is_map_key(value, key), do: Atom.to_string(key), else: key
      is_map_key(value, key) and contains?(wanted, Map.fetch!(value, key))
    end)
  end

  def contains?([wanted | more_wanted], [item | more_items]) do
    contains?(wanted, item) and contains?(more_wanted, more_items)
  end

  def contains?(pattern, value), do: pattern == value

  defp field_test({:performative, wanted}) when not is_function(wanted) do
    performatives = wanted |> List.wrap() |> Enum.map(&Fields.performative!/1)
    {:field, :performative, performatives}
  end

  defp field_test({name, wanted}) do
    known = [:topic | Fields.names()]

    if name not in known do
      raise ArgumentError,
            "a template has no field #{Options.show(name)}#{Options.suggest(name, known)}"
    end

    {:field, name, wanted}
  end

  defp holds?({:all, tests}, message), do: Enum.all?(tests, &holds?(&1, message))
  defp holds?({:any, tests}, message), do: Enum.any?(tests, &holds?(&1, message))
  defp holds?({:not, test}, message), do: not holds?(test, message)
  defp holds?({:where, fun}, message), do: truthy?(fun.(message))

  defp holds?({:field, name, wanted}, message) do
    value = field_value(message, name)

    cond do
      is_function(wanted, 1) -> truthy?(wanted.(value))
      name in [:content, :params] -> contains?(wanted, value)
      is_list(wanted) -> value == wanted or value in wanted
      true -> value == wanted
    end
  end

  defp field_value(message, :topic), do: message.params["topic"]
  defp field_value(message, name), do: Map.fetch!(message, name)

  defp truthy?(value), do: value not in [nil, false]
end
