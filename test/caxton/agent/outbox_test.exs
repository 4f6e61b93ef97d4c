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

  test "it holds so many messages, and a durable sender hears that it is full", %{
    platform: platform
  } do
    stuck!(platform, ~w(a b))
    [sender, boss] = for name <- ~w(sender boss), do: start!(platform, name)

    assert run(sender, "for (let i = 0; i < 5_000; i++) ctx.send(['a', 'b'])") == "done"
    assert run(sender, "ctx.send(['a', 'b'])") == "done"
    assert {:overloaded, why} = run(sender, "ctx.state.lost = true; ctx.send('a')")
    assert why =~ "outbox"
    assert run(sender, "1") == "done"
    assert state!(sender) == %{}

    run(boss, "ctx.send('sender', {content: 1})")
    eventually(fn -> match?(%{"heard" => %{"error" => "overloaded"}}, state!(boss)) end)
  end

  test "it holds so many bytes, counting each receiver's copy", %{platform: platform} do
    for name <- ~w(a b c d e), do: :ok = Agent.stop(start!(platform, name))
    sender = start!(platform, "sender")
    large = "ctx.send([...'abcde'], {content: 'x'.repeat(7e6)})"

    assert run(sender, large) == "done"
    assert {:overloaded, _why} = run(sender, large)
    assert run(sender, "ctx.send('a')") == "done"
  end

  test "a failure that finds no room either is a dead letter", %{platform: platform} do
    listen()
    stuck!(platform, Enum.map(0..199, &"stuck-#{&1}"))
    [sender, boss] = for name <- ~w(sender boss), do: start!(platform, name)

    fill =
      "ctx.send(Array.from({length: 200}, (_, n) => `stuck-${n}`), {performative: 'failure'})"

    for _ <- 0..100, do: :ok = Agent.send(sender, performative: :inform, content: %{run: fill})
    assert run(sender, "1") == "done"

    run(boss, "ctx.send('sender', {content: 1})")

    assert_receive {:event, [:caxton, :dead_letter], _,
                    %{receiver: "boss", reason: :mailbox_full}}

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
