defmodule Caxton.EncoderTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.RuntimeError
  alias Caxton.Test.Structs.{Broken, Endless, Secretive, User}

  @user %User{id: 1, tags: MapSet.new([:a]), password: "hidden"}
  @data %{"id" => 1, "tags" => ["a"]}

  defp echo(input, opts \\ []), do: body("return input", [input: input] ++ opts)

  test "a struct crosses with the fields that it names, wherever a value goes in" do
    assert echo(%{users: [@user]}) == {:ok, %{"users" => [@data]}}
    assert body("return ctx.tools.call('user')", tools: [user: fn _ -> @user end]) == {:ok, @data}
    name = agent!("export const onMessage = (m, ctx) => [m.content, ctx.state]", state: @user)
    assert content!(name, @user) == [@data, @data]
  end

  test "a call whose input has structs counts once, and not as a failure" do
    tenant = unique("tenant")
    assert echo(@user, tenant: tenant) == {:ok, @data}
    assert %{calls: 1, failures: 0} = Caxton.Tenant.usage(tenant)
  end

  test "ranges are lists, and dates can be keys" do
    assert {:error, %{kind: :input_too_large}} = echo(1..1_000_000_000_000)
    assert echo(%{~D[2026-03-04] => 1..5//2}) == {:ok, %{"2026-03-04" => [1, 3, 5]}}
  end

  test "a value without end is refused" do
    assert {:error, %RuntimeError{kind: :input_too_large}} = echo(1..(10 ** 15))
    assert {:error, %RuntimeError{kind: :invalid_input}} = echo(%Endless{})
  end

  test "a refusal has the path, and advice that fits the value" do
    for {value, advice} <- [
          {%Secretive{}, "@derive {Caxton.Encoder"},
          {[a: 1], "Map.new/1"},
          {{:ok, 1}, "pass the value inside"},
          {URI.parse("/"), "to_string/1"},
          {%{__struct__: Ecto.Association.NotLoaded}, "preload"}
        ] do
      assert {:error, %RuntimeError{message: message}} = echo(%{user: %{@user | tags: value}})
      assert message =~ "input.user.tags" and message =~ advice
    end
  end

  test "an encoder's crash goes to the log, and not into the error" do
    {{:error, error}, log} = with_log(fn -> echo(%Broken{}) end)
    assert error.message =~ "Broken{} whose encoder failed"
    assert log =~ "private text" and not (error.message =~ "private text")
  end

  @tag :capture_log
  test "a tool whose result cannot cross is named" do
    assert {:error, %RuntimeError{message: message}} =
             body("return ctx.tools.call('lookup')", tools: [lookup: fn _ -> self() end])

    assert message =~ ~s(the tool "lookup" gave a result)
  end

  test "an undefined argument is absent if the tool's schema refuses nil, and null is not" do
    row = %{type: "object", properties: %{limit: %{type: "integer"}}}
    schema = put_in(row.properties[:rows], %{type: "array", items: row})
    tools = [strict: {& &1, schema: schema}, loose: & &1]
    call = &body("return ctx.tools.call(#{&1}).catch((error) => error.code)", tools: tools)

    assert call.("'strict', {limit: undefined, rows: [{}, {limit: undefined}]}") ==
             {:ok, %{"rows" => [%{}, %{}]}}

    assert call.("'strict'") == {:ok, %{}}
    assert call.("'strict', {limit: null, other: undefined}") == {:ok, "invalid_arguments"}
    assert call.("'loose', {limit: undefined}") == {:ok, %{"limit" => nil}}
  end
end
