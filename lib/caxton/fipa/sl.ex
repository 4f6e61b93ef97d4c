defmodule Caxton.FIPA.SL do
  @moduledoc """
  FIPA SL content as plain data. The [transport](jade.md) converts by itself, so agents never see the text.

      iex> Caxton.FIPA.SL.decode(~s[((costs (book :title "Emma" :tags (set new)) 7.5))])
      {:ok, %{"@type" => "costs", "@args" => [%{"@type" => "book", "title" => "Emma", "tags" => ["new"]}, 7.5]}}
      iex> Caxton.FIPA.SL.encode(%{"@type" => "done", action: %{"@type" => "ship", to: "New York"}})
      {:ok, ~s[((done (ship :to "New York")))]}

  | SL | Data |
  |---|---|
  | `(book :title Emma)` | `{"@type": "book", "title": "Emma"}`. A slot that is null is left out |
  | `(costs a 7)` | `{"@type": "costs", "@args": ["a", 7]}` |
  | `action`, `done`, `result` | Their arguments are `actor` and `action`; `action` and `condition`; `action` and `value` |
  | `iota`, `any`, `all`; `=` | `term` and `proposition`; `left` and `right` |
  | `(sequence a b)`, `(set a b)` | `["a", "b"]`. To write a set, give `{"@type": "set", "@args": ["a", "b"]}` |
  | A word, a string, a number, `true` | The same |
  | `?x`, `20301231T235959000Z` | `{"@variable": "x"}`, `{"@date": "2030-12-31T23:59:59.000Z"}` |

  Content with one expression is that expression, and with more their list.

  ## With an ontology

  Given `ontology:`, a frame that one of its schemas names has the form that `Caxton.Ontology` checks:

      iex> shop = Caxton.Ontology.new("shop", %{
      ...>   "book" => %{properties: %{title: %{type: "string"}}},
      ...>   "costs" => %{"x-sl" => ["item", "price"], properties: %{item: %{"$ref" => "book"}}}
      ...> })
      iex> Caxton.FIPA.SL.decode("((COSTS (book :title 1984) 7))", ontology: shop)
      {:ok, %{"type" => "costs", "item" => %{"type" => "book", "title" => "1984"}, "price" => 7}}
      iex> Caxton.FIPA.SL.encode(%{type: "costs", item: %{title: "Emma"}, price: 7}, ontology: shop)
      {:ok, "((costs (book :title Emma) 7))"}

  `"x-sl"` in a schema lists a predicate's arguments in order, or is `"action"` for what an agent can be asked to do. A
  property with `format: "date-time"` is a date, and an array with `uniqueItems` is a set. A frame with a property of its
  own called `type` keeps `"@type"`.
  """

  alias Caxton.{Native, Ontology, Options}
  alias Caxton.FIPA.{Frames, Syntax}

  @options [ontology: [type: {:struct, Ontology}]]

  @doc "Reads content. Takes the option `:ontology`."
  @spec decode(iodata(), keyword()) :: {:ok, term()} | {:error, Caxton.DecodeError.t()}
  def decode(text, opts \\ []) do
    %{ontology: ontology} = Options.complete!(opts, @options)

    with {:ok, data} <- Syntax.read(Native.read_sl(IO.iodata_to_binary(text))),
         do: {:ok, Frames.from_sl(data, ontology)}
  end

  @doc "Writes content. The error names the part that SL cannot say. Takes the option `:ontology`."
  @spec encode(term(), keyword()) :: {:ok, String.t()} | {:error, String.t()}
  def encode(data, opts \\ []) do
    %{ontology: ontology} = Options.complete!(opts, @options)
    Syntax.write(Frames.to_sl(data, ontology), "content", &Native.write_sl/1)
  end
end
