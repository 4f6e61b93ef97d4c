defmodule Caxton.TemplateTest do
  use Caxton.Case, async: true

  alias Caxton.Template

  doctest Template

  @message %Message{
    performative: :accept_proposal,
    sender: "a",
    content: %{"order" => %{"id" => 1, "items" => [1, 2]}},
    params: %{"topic" => "t"}
  }

  test "Elixir and guests agree on what matches" do
    guest =
      "import { matches } from 'caxton'; export default ([template, message]) => matches(template, message)"

    in_guest = &elem(js(guest, [&1, Caxton.Message.Guest.fields(@message)]), 1)

    for {fields, expected} <- [
          {%{}, true},
          {%{performative: "ACCEPT_proposal", sender: ["a", "b"]}, true},
          {%{performative: [:inform, :request]}, false},
          {%{topic: "t"}, true},
          {%{content: %{order: %{id: 1}}}, true},
          {%{content: %{order: %{items: [1]}}}, false},
          {%{content: %{missing: nil}}, false},
          {%{conversation_id: "c"}, false}
        ] do
      assert {fields, Template.matches?(fields, @message), in_guest.(fields)} ==
               {fields, expected, expected}

      assert {Template.matches?(Template.negate(fields), @message), in_guest.(%{not: fields})} ==
               {not expected, not expected}

      both = [fields, %{sender: "z"}]

      assert {Template.matches?(Template.any(both), @message), in_guest.(%{any: both})} ==
               {expected, expected}

      assert {Template.matches?(Template.all(both), @message), in_guest.(%{all: both})} ==
               {false, false}
    end

    assert in_guest.(%{like: %{id: "other", sender: "a", ontology: nil}})
  end

  test "a mistake in a guest's template is refused with its code" do
    for {template, cause} <- [
          {"{ any: [{}, { not: { sendr: 'a' } }] }", ~s(no field "sendr")},
          {"{ all: {} }", "must be an array"},
          {"'request'", "an object or a function"}
        ] do
      source =
        "import { cyclic } from 'caxton'; export const behaviours = [cyclic(#{template}, () => {})]"

      assert {:error, error} = Caxton.compile(source)
      assert error.message =~ cause
    end
  end

  test "takes an example, a function, or a function for one field" do
    assert Template.matches?(
             %Message{id: "other", performative: :accept_proposal, sender: "a"},
             @message
           )

    refute Template.matches?(%Message{sender: "a"}, @message)
    assert Template.matches?(&(&1.sender == "a"), @message)
    refute Template.matches?([content: &is_list/1], @message)
    assert_raise ArgumentError, ~r/did you mean :sender/, fn -> Template.new(sendr: "a") end
  end

  test "a selective receive leaves the rest of the mailbox in order" do
    me = register!()
    send(self(), :unrelated)
    for n <- 1..3, do: Agent.send(me, content: n)
    Task.start(fn -> Agent.send(me, content: 4) end)

    assert {:ok, %{content: 4}} = Agent.receive(&(&1.content > 3))
    assert {:ok, %{content: 2}} = Agent.receive(content: 2)
    assert {:error, %{reason: :timeout}} = Agent.receive([content: 9], 0)

    assert {:messages, [:unrelated, {:caxton, %{content: 1}}, {:caxton, %{content: 3}}]} =
             Process.info(self(), :messages)
  end
end
