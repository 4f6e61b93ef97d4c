defmodule Caxton.Template do
  @moduledoc """
  A test on messages, for `matches?/2` and `Caxton.Agent.receive/2`.

      iex> alias Caxton.{Message, Template}
      iex> urgent = Template.new(performative: [:request, :query], content: %{"priority" => "high"})
      iex> template = Template.all([urgent, Template.negate(sender: "noisy")])
      iex> Template.matches?(template, %Message{sender: "ui", content: %{"priority" => "high", "n" => 1}})
      true

  Wherever a template is an argument, anything that `new/1` takes will do. Guests write the same as data, with the
  keys `all`, `any`, `not` and `like` for the functions here.
  """

  alias Caxton.{Message, Options}
  alias Caxton.Message.Fields

  defstruct [:test]

  @opaque t :: %__MODULE__{test: term()}
  @type source :: t() | keyword() | map() | Message.t() | (Message.t() -> as_boolean(term()))

  @doc """
  Makes a template from a function, from an example message, or from fields.

  An example matches on each field that it has, except `id` and `timestamp`. Among fields, `:topic` is the topic that a
  message was published to. A field's value is what it must equal, a list of choices, or a function that tests it. For
  `:content` and `:params` it is a pattern: a map matches one that has its keys, and perhaps more.
  """
  @spec new(source()) :: t()
  def new(%__MODULE__{} = template), do: template
  def new(fun) when is_function(fun, 1), do: %__MODULE__{test: {:where, fun}}

  def new(%Message{} = example) do
    new(
      for {field, value} <- Map.from_struct(example),
          value != nil and field not in [:id, :timestamp],
          do: {field, value}
    )
  end

  def new(fields) when is_list(fields) or is_map(fields),
    do: %__MODULE__{test: {:all, Enum.map(fields, &field/1)}}

  @doc "Matches what all of the templates match."
  @spec all([source()]) :: t()
  def all(templates), do: %__MODULE__{test: {:all, Enum.map(templates, &new(&1).test)}}

  @doc "Matches what any of the templates matches."
  @spec any([source()]) :: t()
  def any(templates), do: %__MODULE__{test: {:any, Enum.map(templates, &new(&1).test)}}

  @doc "Matches what the template does not."
  @spec negate(source()) :: t()
  def negate(template), do: %__MODULE__{test: {:not, new(template).test}}

  @doc "Whether the message fits the template."
  @spec matches?(source(), Message.t()) :: boolean()
  def matches?(template, %Message{} = message), do: holds?(new(template).test, message)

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

  def contains?([wanted | pattern], [item | value]),
    do: contains?(wanted, item) and contains?(pattern, value)

  def contains?(pattern, value), do: pattern == value

  defp field({:performative, wanted}) when not is_function(wanted),
    do: {:field, :performative, Enum.map(List.wrap(wanted), &Fields.performative!/1)}

  defp field({name, wanted}) do
    known = [:topic | Fields.names()]

    name in known ||
      raise ArgumentError,
            "a template has no field #{Options.show(name)}#{Options.suggest(name, known)}"

    {:field, name, wanted}
  end

  defp holds?({:all, tests}, message), do: Enum.all?(tests, &holds?(&1, message))
  defp holds?({:any, tests}, message), do: Enum.any?(tests, &holds?(&1, message))
  defp holds?({:not, test}, message), do: not holds?(test, message)
  defp holds?({:where, fun}, message), do: !!fun.(message)

  defp holds?({:field, name, wanted}, message) do
    value = if name == :topic, do: message.params["topic"], else: Map.fetch!(message, name)

    cond do
      is_function(wanted, 1) -> !!wanted.(value)
      name in [:content, :params] -> contains?(wanted, value)
      true -> wanted == value or (is_list(wanted) and value in wanted)
    end
  end
end
