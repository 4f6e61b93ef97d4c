defmodule Caxton.Sandbox.SecretsTest do
  use Caxton.Case, async: true

  alias Caxton.Sandbox.{Call, Caps, Secrets, Tools}
  alias Caxton.Sandbox.Secrets.Ledger

  defp token(number), do: "token-#{number}-end"

  test "an owner keeps the 256 secrets that it was given last" do
    for number <- Enum.concat([1..256, [1], 257..300]), do: Secrets.note(self(), token(number))

    assert Secrets.list(self()) == Enum.map(Enum.concat([46..256, [1], 257..300]), &token/1)
    assert Secrets.redact("#{token(1)} #{token(2)}", self()) == "[secret] #{token(2)}"
  end

  test "an owner keeps 256 KiB of secrets, and always the last" do
    [_a, b, c] =
      for letter <- ~w(a b c), do: Secrets.note(self(), String.duplicate(letter, 100_000))

    assert Secrets.list(self()) == [b, c]

    large = Secrets.note(self(), String.duplicate("d", 300_000))
    assert Secrets.list(self()) == [large]
  end

  test "a call's secrets outlast those of other calls, and the limit holds again afterwards" do
    [slow, fast] = [self(), spawn(fn -> :ok end)]
    ledger = Ledger.hold(%Ledger{}, slow, "early")
    ledger = Enum.reduce(1..300, ledger, &Ledger.hold(&2, fast, token(&1)))

    assert {ledger, []} = Ledger.release(ledger, fast)
    assert Ledger.over_limit?(ledger)
    assert {ledger, evicted} = Ledger.trim(ledger)
    assert evicted == Enum.map(44..1//-1, &token/1)

    assert {ledger, [_oldest]} = Ledger.release(ledger, slow)
    assert List.last(Ledger.list(ledger)) == "early"
  end

  test "a call that is given more secrets than the limit has them all masked" do
    code = """
    const first = await ctx.tools.call("token", 0);
    for (let n = 1; n <= 300; n++) await ctx.tools.call("token", n);
    console.debug(first);
    throw new Error(first);
    """

    assert {:error, %{message: "Error: [secret]", logs: ["[secret]"]}} =
             body(code, tools: [token: &{:secret, token(&1)}], timeout: 60_000)
  end

  test "secrets belong to the call's owner, whichever process runs the call" do
    source = "export default async (_, ctx) => { throw await ctx.tools.call('token', 1) }"
    {:ok, module} = Caxton.compile(source)
    {:ok, tools} = Tools.validate(token: &{:secret, token(&1)})
    serve = &Tools.serve(tools, &1, &2)

    call = %Call{
      mode: :json,
      module: module,
      input: nil,
      caps: %Caps{},
      serve: serve,
      owner: self()
    }

    assert {:error, error, _usage} = Task.await(Task.async(fn -> Call.run(call) end))
    assert error.message =~ "[secret]"
    assert Secrets.list(self()) == [token(1)]
  end

  test "secrets that overlap, or are escaped, are masked whole" do
    for secret <- ["abcd", "cdef", "secret", ~s(q"\#{x})], do: Secrets.note(self(), secret)

    assert Secrets.redact("<abcdef> abcd", self()) == "<[secret]> [secret]"
    assert Secrets.mask("<abcdef>", self()) == "<******>"
    assert Secrets.redact(inspect(~s(q"\#{x})), self()) == ~s("[secret]")
  end

  test "secrets are their owner's alone, and are forgotten when it ends" do
    owner = start_supervised!({Task, fn -> Process.sleep(:infinity) end})
    Secrets.note(owner, "theirs")
    assert Secrets.redact("theirs", self()) == "theirs"

    stop_supervised!(Task)
    eventually(fn -> Secrets.list(owner) == [] end)
    assert Secrets.redact("theirs", owner) == "theirs"
  end
end
