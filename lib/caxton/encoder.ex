defprotocol Caxton.Encoder do
  @moduledoc """
  How a struct crosses into a guest, as an input, a message, a state or a tool's result.

  Derive it, and name the fields that a guest may see:

      defmodule MyApp.User do
        @derive {Caxton.Encoder, only: [:id, :name]}
        defstruct [:id, :name, :password_hash]
      end

  `except:` names the fields to leave out instead. With neither option, all fields cross but for
  Ecto's `:__meta__`.

  A struct without this protocol crosses by its `JSON.Encoder` or its `Jason.Encoder`, and one with
  none of the three is refused. A `Decimal` crosses as its text, and a `MapSet` or a `Range` as a
  list. Dates and times always cross as ISO 8601 text.
  """

  @doc "Returns the value that a guest gets. It may hold other structs."
  @spec encode(t()) :: term()
  def encode(struct)
end

defimpl Caxton.Encoder, for: Any do
  defmacro __deriving__(module, struct, opts) do
    all = Map.keys(struct) -- [:__struct__, :__meta__]

    fields =
      case opts do
        [] -> all
        [only: names] -> known!(names, struct, module)
        [except: names] -> all -- known!(names, struct, module)
        _other -> raise ArgumentError, "deriving Caxton.Encoder takes either :only or :except"
      end

    quote do
      defimpl Caxton.Encoder, for: unquote(module) do
        def encode(struct), do: Map.take(struct, unquote(fields))
      end
    end
  end

  defp known!(names, struct, module) do
    case Enum.reject(names, &is_map_key(struct, &1)) do
      [] -> names
      [name | _] -> raise ArgumentError, "#{inspect(module)} has no field #{inspect(name)}"
    end
  end

  @spec encode(term()) :: no_return()
  def encode(value), do: raise(Protocol.UndefinedError, protocol: @protocol, value: value)
end
