defmodule Caxton.FIPA.SL do
  @moduledoc """
  FIPA SL content as plain data. The [transport](jade.md) does this conversion itself, so agents
  never see the text.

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

  Content with one expression decodes to that expression. Content with more decodes to a list.

  ## With an ontology

  With the option `:ontology`, a frame that has the name of one of the ontology's schemas takes
  the form that `Caxton.Ontology` checks:

      iex> shop = Caxton.Ontology.new("shop", %{
      ...>   "book" => %{properties: %{title: %{type: "string"}}},
      ...>   "costs" => %{"x-sl" => ["item", "price"], properties: %{item: %{"$ref" => "book"}}}
      ...> })
      iex> Caxton.FIPA.SL.decode("((COSTS (book :title 1984) 7))", ontology: shop)
      {:ok, %{"type" => "costs", "item" => %{"type" => "book", "title" => "1984"}, "price" => 7}}
      iex> Caxton.FIPA.SL.encode(%{type: "costs", item: %{title: "Emma"}, price: 7}, ontology: shop)
      {:ok, "((costs (book :title Emma) 7))"}

  In a schema, `"x-sl"` lists a predicate's arguments in order. For something that an agent can be
  asked to do, it is `"action"`. A property with `format: "date-time"` is a date, and an array
  with `uniqueItems` is a set. If a schema has a property of its own called `type`, the frame's
  name stays in `"@type"`.
  """

  alias Caxton.{Native, Ontology, Options}
  alias Caxton.FIPA.{Frames, Syntax}

  @options [ontology: [type: {:struct, Ontology}]]

  @doc "Reads content. Takes the option `:ontology`."
  @spec decode(iodata(), keyword()) :: {:ok, term()} | {:error, Caxton.DecodeError.t()}
  def decode(text, opts \\ []) do
    %{ontology: ontology} = Options.complete!(opts, @options)

    with {:ok, data} <- Syntax.read(Native.read_sl(IO.iodata_to_binary(text))) do
      {:ok, Frames.from_sl(data, ontology)}
    end
  end

  @doc """
  Writes content. Takes the option `:ontology`. An error names the part that SL cannot express.
  """
  @spec encode(term(), keyword()) :: {:ok, String.t()} | {:error, String.t()}
  def encode(data, opts \\ []) do
    %{ontology: ontology} = Options.complete!(opts, @options)
    Syntax.write(Frames.to_sl(data, ontology), "content", &Native.write_sl/1)
  end
end
