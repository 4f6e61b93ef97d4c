defmodule Caxton.Agent.OutboxTest do
  use Caxton.Case

  alias Caxton.FlakyStore

  @moduletag :tmp_dir
  @moduletag timeout: 180_000

  @source """
  export function onMessage({content}, ctx) {
    if (content?.run) eval(content.run);
    else if (content) ctx.state.heard = content;
    return "done";
  }
  """

  setup %{tmp_dir: folder} do
    switch = FlakyStore.switch()

    %{
      switch: switch,
      platform:
        platform!(store: {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch})
    }
  end

  defp start!(platform, name, opts \\ []) do
    {:ok, _} =
      Agent.start(
        [name: name, platform: platform, durable: true, timeout: 60_000] ++
          Keyword.put_new(opts, :source, @source)
      )

    {platform, name}
  end

  # Each takes one message, and leaves the rest in the sender's outbox.
  defp stuck!(platform, names),
    do: for(name <- names, do: :ok = Agent.suspend(start!(platform, name, max_mailbox: 1)))

  defp run(agent, code) do
    {:ok, reply} = Agent.ask(agent, [content: %{run: code}], timeout: 120_000)
    with %{"error" => "overloaded", "message" => why} <- reply.content, do: {:overloaded, why}
  end

  test "it holds so many messages for a receiver, and a durable sender hears of that", context do
    %{platform: platform} = context
    stuck!(platform, ~w(a b))
    [sender, boss] = for name <- ~w(sender boss), do: start!(platform, name)

    assert run(sender, "for (let i = 0; i < 9_999; i++) ctx.send('a')") == "done"
    assert run(sender, "ctx.send('a'); ctx.send('a')") == "done"
    assert {:overloaded, why} = run(sender, "ctx.state.lost = true; ctx.send('a')")
    assert why =~ ~s(outbox has no room for this turn's mail to "a")
    assert state!(sender) == %{}
    assert run(sender, "ctx.send('b'); ctx.send('b')") == "done"
    assert {:ok, %{outbox: 10_001}} = Agent.info(sender)

    run(boss, "ctx.send('sender', {content: {run: `ctx.send('a')`}})")
    eventually(fn -> match?(%{"heard" => %{"error" => "overloaded"}}, state!(boss)) end)
  end

  test "it holds so many bytes for a receiver, and so many in all", %{platform: platform} do
    for name <- ~w(a b c d e), do: :ok = Agent.stop(start!(platform, name))
    sender = start!(platform, "sender")
    large = &run(sender, "ctx.send('#{&1}', {content: 'x'.repeat(7e6)})")

    for _ <- 1..9, do: assert(large.("a") == "done")
    assert {:overloaded, why} = large.("a")
    assert why =~ ~s(to "a")
    assert run(sender, "ctx.send('a')") == "done"

    for name <- ~w(b c d), _ <- 1..9, do: assert(large.(name) == "done")
    for _ <- 1..2, do: assert(large.("e") == "done")
    assert {:overloaded, "the agent's outbox has no room for this turn's mail"} = large.("e")
  end

  test "a failure that finds no room either is a dead letter", %{platform: platform} do
    :ok = Agent.stop(start!(platform, "boss"))
    sender = start!(platform, "sender")
    :ok = Agent.suspend(sender)

    # A turn that sends nothing but a failure has twice the room. Ever smaller ones fill that up.
    for size <- List.duplicate(7_000_000, 19) ++ Enum.map(21..0//-1, &(2 ** &1)) do
      code = "ctx.send('boss', {performative: 'failure', content: 'x'.repeat(#{size})})"
      :ok = Agent.send(sender, performative: :inform, content: %{run: code})
    end

    migrate = "export const migrate = (state, ctx) => (ctx.send('sender', {content: 1}), state)"
    :ok = Agent.stop(start!(platform, "boss", source: @source <> migrate))
    listen()
    :ok = Agent.resume(sender)

    assert_receive {:event, [:caxton, :dead_letter], _,
                    %{receiver: "boss", reason: :mailbox_full}},
                   120_000

    assert run(sender, "1") == "done"
  end

  test "the sender takes turns while a backlog goes out, in order", %{
    platform: platform,
    switch: switch
  } do
    log = [
      source:
        "export const onMessage = ({content}, {state}) => void (state.log ??= []).push(content)"
    ]

    :ok = Agent.stop(start!(platform, "log", log))
    sender = start!(platform, "sender")

    run(
      sender,
      "for (let n = 1; n <= 300; n++) ctx.send('log', {performative: 'inform', content: n})"
    )

    FlakyStore.set(switch, :slow)
    receiver = start!(platform, "log", log)
    eventually(fn -> state!(receiver)["log"] end)
    assert run(sender, "1") == "done"
    assert {:ok, %{turns: turns, mailbox: waiting}} = Agent.info(receiver)
    assert turns + waiting < 300

    FlakyStore.set(switch, :up)
    eventually(fn -> state!(receiver)["log"] == Enum.to_list(1..300) end, 6_000)
  end
end
