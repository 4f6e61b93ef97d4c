defmodule Caxton.ProtocolTest do
  # Each protocol runs with Elixir and a guest on either side.
  use Caxton.Case, async: true

  alias Caxton.{Protocol, ProtocolError, Responder}

  @responder """
  import { refuse, responder } from "caxton";
  const act = ({content}, ctx) => {
    if (content === "fail") throw new Error("broken");
    if (content === "agree") ctx.reply("agree");
    return content === "refuse" ? refuse("busy") : content === "quiet" ? undefined : `did ${content}`;
  };
  export const onMessage = responder({
    request: act, propose: act, subscribe: act, accept: ({content}) => `delivered at ${content}`,
    cfp: ({content}, ctx) => Number(ctx.env.price) <= content ? Number(ctx.env.price) : refuse("too low"),
    reject: ({content}, ctx) => ctx.send(ctx.env.test, {content: content.reason}),
    requestWhen: { when: (m, ctx) => ctx.state.level >= m.content, run: (m, ctx) => ctx.state.level },
    other(m, ctx) {
      if (m.performative !== "inform") return ctx.reply("not-understood");
      onMessage.notify((ctx.state.level = m.content));
    },
  });
  """

  @initiator """
  export async function onMessage({content, performative}, ctx) {
    if (performative !== "request") return ctx.send(ctx.env.test, {content});
    const [protocol, to, what, options] = content;
    const choose = (bids) => bids.reduce((a, b) => (b.content < a.content ? b : a));
    try {
      if (protocol === "contractNet") return ["ok", await ctx.protocols.contractNet(to, what, {...options, choose})];
      const reply = await (protocol === "cancel" ? ctx.protocols.cancel(to) : ctx.protocols[protocol](to, what, options));
      return ["ok", reply];
    } catch (error) {
      return [error.code, error.reply?.content];
    }
  }
  """

  defp responder!(:guest, test, price),
    do: agent!(@responder, env: [test: test, price: "#{price}"])

  defp responder!(:elixir, test, price) do
    act = fn
      %{content: "fail"} -> {:error, %{"message" => "Error: broken"}}
      %{content: "refuse"} -> {:refuse, "busy"}
      %{content: "quiet"} -> :ok
      %{content: "agree"} -> {:agree, fn -> {:ok, "did agree"} end}
      %{content: content} -> {:ok, "did #{content}"}
    end

    responder =
      Responder.new(
        request: act,
        propose: act,
        subscribe: &if(&1.content == "refuse", do: {:refuse, "busy"}, else: :ok),
        cfp: &if(price <= &1.content, do: {:ok, price}, else: {:refuse, "too low"}),
        accept: &{:ok, "delivered at #{&1.content}"},
        reject: &Agent.send(test, content: &1.content["reason"]),
        request_when:
          &if(Process.get(:level, 0) >= &1.content, do: {:ok, Process.get(:level)}, else: :wait)
      )

    process!(responder, fn
      %{performative: :inform, content: level}, responder ->
        Process.put(:level, level)
        responder |> Responder.notify(level) |> Responder.poll()

      message, responder ->
        Responder.handle(responder, message)
    end)
  end

  # Gives results in one form, with string keys as a guest has them.
  defp initiator!(:guest, test) do
    agent = agent!(@initiator, env: [test: test])

    fn protocol, to, content, opts ->
      name = Regex.replace(~r/_(.)/, "#{protocol}", fn _, letter -> String.upcase(letter) end)
      List.to_tuple(content!(agent, [name, to, content, Map.new(opts)]))
    end
  end

  defp initiator!(:elixir, _test) do
    fn protocol, to, content, opts ->
      case protocol do
        :cancel ->
          Protocol.cancel(%{receiver: to["receiver"], conversation_id: to["conversation_id"]})

        :contract_net ->
          Protocol.contract_net(
            to,
            content,
            [choose: &Enum.min_by(&1, fn bid -> bid.content end)] ++ opts
          )

        _ ->
          apply(Protocol, protocol, [to, content, opts])
      end
      |> case do
        {:ok, value} -> {"ok", plain(value)}
        {:error, %ProtocolError{reason: reason, reply: reply}} -> {"#{reason}", reply.content}
        {:error, %DeliveryError{reason: reason}} -> {"#{reason}", nil}
      end
    end
  end

  defp plain(%Message{} = message), do: message |> Caxton.Message.Guest.fields() |> plain()
  defp plain(list) when is_list(list), do: Enum.map(list, &plain/1)

  defp plain(map) when is_map(map) and not is_struct(map),
    do: Map.new(map, fn {key, value} -> {"#{key}", plain(value)} end)

  defp plain(atom) when is_atom(atom) and atom != nil, do: "#{atom}"
  defp plain(other), do: other

  for initiator <- [:elixir, :guest], responder <- [:elixir, :guest] do
    describe "#{initiator} to #{responder}:" do
      setup do
        test = register!()

        %{
          run: initiator!(unquote(initiator), test),
          start: &responder!(unquote(responder), test, &1),
          to: responder!(unquote(responder), test, 5)
        }
      end

      test "request, query and propose", %{run: run, to: to} do
        assert {"ok",
                %{"performative" => "inform", "content" => "did it", "protocol" => "fipa-request"}} =
                 run.(:request, to, "it", [])

        assert {"ok", %{"content" => "did agree"}} = run.(:request, to, "agree", [])
        assert {"ok", %{"performative" => "inform-done"}} = run.(:request, to, "quiet", [])
        assert run.(:request, to, "refuse", []) == {"refused", "busy"}
        assert {"failure", %{"message" => "Error: broken"}} = run.(:request, to, "fail", [])
        assert {"not_understood", _} = run.(:query, to, "it", [])
        assert {"ok", %{"performative" => "accept-proposal"}} = run.(:propose, to, "it", [])
        assert run.(:propose, to, "refuse", []) == {"rejected", "busy"}
        assert run.(:request, "nobody", "it", []) == {"unknown_receiver", nil}
      end

      test "request-when", %{run: run, to: to} do
        assert run.(:request_when, to, 9, timeout: 20) == {"timeout", nil}
        conversation = Protocol.follow(id = unique())
        waiting = Task.async(fn -> run.(:request_when, to, 2, conversation_id: id) end)
        assert Enum.map(Enum.take(conversation, 2), & &1.performative) == [:request_when, :agree]
        for level <- 1..3, do: Agent.send(to, performative: :inform, content: level)
        assert {"ok", %{"content" => 2}} = Task.await(waiting)
      end

      test "subscribe and cancel", %{run: run, to: to} do
        assert run.(:subscribe, to, "refuse", []) == {"refused", "busy"}
        assert {"ok", expired} = run.(:subscribe, to, "news", ttl: 1)
        assert {"ok", subscription} = run.(:subscribe, to, "news", [])

        {:ok, expiry, 0} = DateTime.from_iso8601(expired["params"]["expires"])
        eventually(fn -> DateTime.diff(DateTime.utc_now(), expiry, :millisecond) > 1 end)

        for level <- 1..2, do: Agent.send(to, performative: :inform, content: level)
        for level <- 1..2, do: assert({:ok, %{content: ^level}} = Agent.receive())
        assert {"ok", %{"performative" => "inform-done"}} = run.(:cancel, subscription, nil, [])
        Agent.send(to, performative: :inform, content: 3)

        assert {"failure", %{"error" => "unknown_conversation"}} =
                 run.(:cancel, subscription, nil, [])

        refute_received {:caxton, _}
      end

      test "contract net", %{run: run, start: start, to: loser} do
        [winner, refuser] = [start.(3), start.(99)]
        assert {"ok", award} = run.(:contract_net, [loser, winner, refuser, "nobody"], 10, [])

        assert %{
                 "rounds" => 1,
                 "accepted" => [%{"sender" => ^winner}],
                 "results" => [%{"content" => "delivered at 3"}]
               } = award

        assert award["declined"] == %{refuser => "refused", "nobody" => "unknown_receiver"}
        assert_receive {:caxton, %{sender: ^loser, content: "not_chosen"}}
        assert {"ok", %{"bids" => [], "results" => []}} = run.(:contract_net, [refuser], 10, [])
      end
    end
  end

  test "questions with no conversation id stay apart, unless one repeats another" do
    for kind <- [:guest, :elixir] do
      to = responder!(kind, register!(), 1)

      for topic <- ~w(a b a),
          do: Agent.send(to, performative: :subscribe, content: topic, reply_with: topic)

      for level <- [1, 2],
          do: Agent.send(to, performative: :request_when, content: level, reply_with: "#{level}")

      for level <- [1, 2], do: Agent.send(to, performative: :inform, content: level)
      content!(to, "sync")

      {:messages, messages} = Process.info(self(), :messages)
      told = for {:caxton, %{sender: ^to, performative: :inform} = told} <- messages, do: told

      assert Enum.sort(Enum.map(told, &"#{&1.in_reply_to}:#{&1.content}")) ==
               ~w(1:1 2:2 a:1 a:2 b:1 b:2)
    end
  end

  test "a subscription whose end is no time at all lasts for the responder's ttl" do
    for kind <- [:guest, :elixir] do
      to = responder!(kind, register!(), 1)

      assert {:ok, _} =
               Protocol.subscribe(to, "news", params: [expires: "9999-12-31T23:59:59-05:00"])

      Agent.send(to, performative: :inform, content: 1)
      assert_receive {:caxton, %{sender: ^to, performative: :inform, content: 1}}
    end
  end

  test "a responder carries on when its platform has stopped" do
    platform = platform!()
    me = register!(platform: platform)
    subscribe = %Message{performative: :subscribe, sender: me}

    responder =
      Responder.new(platform: platform, subscribe: fn _ -> :ok end, request: &{:ok, &1.content})

    responder = Responder.handle(responder, subscribe)
    assert_received {:caxton, %{performative: :agree}}
    stop_supervised!(platform)

    assert Responder.handle(responder, %Message{performative: :request, sender: me}) == responder
    assert Responder.notify(responder, "news") == responder
    refute_received {:caxton, _}
  end

  describe "a contract net" do
    setup do: %{me: register!()}

    test "ends its bidding at reply_by, and rejects a later bid as late", %{me: me} do
      [slow, prompt] = for price <- [1, 2], do: responder!(:guest, me, price)
      Agent.suspend(slow)

      assert {:ok, %{accepted: [%{sender: ^prompt}], declined: declined}} =
               Protocol.contract_net([slow, prompt], 9, timeout: 2_000, choose: & &1)

      assert declined == %{slow => :timeout}
      Agent.resume(slow)
      assert_receive {:caxton, %{sender: ^slow, content: "late"}}
    end

    test "runs in a process that has its initiator among its callers", %{me: me} do
      initiator =
        Task.async(fn -> Protocol.contract_net(me, nil, choose: & &1, timeout: :infinity) end)

      assert_receive {:caxton, %{performative: :cfp} = cfp}

      {:monitored_by, watchers} = Process.info(self(), :monitored_by)

      callers =
        for pid <- watchers,
            is_pid(pid),
            {:dictionary, dictionary} <- [Process.info(pid, :dictionary)] do
          dictionary[:"$callers"]
        end

      assert [initiator.pid, self()] in callers
      :ok = Agent.send(Message.reply(cfp, :refuse, nil))
      assert {:ok, %{bids: []}} = Task.await(initiator)
    end

    test "waits neither for a dead bidder nor for a dead winner" do
      quitter = process!(nil, fn _cfp, _ -> exit(:normal) end)

      winner =
        process!(nil, fn message, _ ->
          if message.performative == :cfp,
            do: Agent.send(Message.reply(message, :propose, 1)),
            else: exit(:normal)
        end)

      {:ok, award} =
        Protocol.contract_net([quitter, winner], nil,
          timeout: :infinity,
          result_timeout: :infinity,
          choose: & &1
        )

      assert %{
               declined: %{^quitter => :noproc},
               results: [%{performative: :failure, content: %{"error" => "noproc"}}]
             } = award
    end

    test "tells every bidder when its initiator fails", %{me: me} do
      bidder = responder!(:guest, me, 1)

      assert_raise Elixir.RuntimeError, fn ->
        Protocol.contract_net(bidder, 9, choose: fn _ -> raise "undecided" end)
      end

      assert_receive {:caxton, %{sender: ^bidder, content: "cancelled"}}

      guest =
        agent!(
          "export const onMessage = (m, ctx) => ctx.protocols.contractNet('#{bidder}', 9, {choose() { for (;;); }})",
          fuel: 9_000_000
        )

      assert {:ok, %{performative: :failure}} = Agent.ask(guest, [])
      assert_receive {:caxton, %{sender: ^bidder, content: "cancelled"}}
    end

    test "goes on without a bid that is more than its initiator takes" do
      [large, small] =
        for size <- [20_000, 1], do: agent!("export const onMessage = () => 'x'.repeat(#{size})")

      assert {:ok, award} =
               Protocol.contract_net([large, small], nil, choose: & &1, max_bytes: 10_000)

      assert {award.declined, Enum.map(award.results, & &1.sender)} ==
               {%{large => :invalid_message}, [small]}

      source =
        "export const onMessage = (m, ctx) => ctx.protocols.contractNet(m.content, null, {choose: (bids) => bids})"

      assert content!(agent!(source, max_input: 10_000), [large, small])["declined"] == %{
               large => "invalid_message"
             }
    end

    test "a guest that chooses what is no bid is told so" do
      bidder = agent!("export const onMessage = () => 1")

      for {options, advice} <- [
            {"{choose: (bids) => bids[0].sender}", "one of its bids"},
            {"", "needs a choose"}
          ] do
        guest =
          agent!(
            "export const onMessage = (m, ctx) => ctx.protocols.contractNet('#{bidder}', 9, #{options})"
          )

        assert {:ok, %{performative: :failure, content: %{"message" => message}}} =
                 Agent.ask(guest, [])

        assert message =~ advice
      end
    end

    test "iterates among all of a capability's providers, and can be followed" do
      skill = unique()

      source =
        "export const onMessage = (m, ctx) => m.performative === 'cfp' ? m.content - Number(ctx.env.cut) : 'done'"

      [_, _, best] =
        for cut <- 1..3, do: agent!(source, env: [cut: "#{cut}"], capabilities: [skill])

      choose = fn
        bids, 1 -> {:again, Enum.filter(bids, &(&1.content < 99)), 50}
        bids, 2 -> Enum.min_by(bids, & &1.content)
      end

      conversation = Protocol.follow(id = unique(), timeout: :infinity)

      assert {:ok, %{rounds: 2, accepted: [%{sender: ^best, content: 47}]}} =
               Protocol.contract_net({:capability, skill}, 100,
                 choose: choose,
                 iterated: true,
                 conversation_id: id
               )

      assert Enum.frequencies_by(conversation, & &1.performative) == %{
               cfp: 5,
               propose: 5,
               reject_proposal: 2,
               accept_proposal: 1,
               inform: 1
             }

      guest =
        agent!("""
        export const onMessage = async (m, ctx) => (await ctx.protocols.contractNet({capability: "#{skill}"}, 100, {
          choose: (bids, round) => round === 1 ? {again: bids, content: 50} : bids.find((bid) => bid.content === 47),
        })).accepted[0].sender;
        """)

      assert content!(guest) == best
    end
  end

  test "a request-when that throws fails alone, and leaves the state as it was" do
    name =
      agent!("""
      import { responder } from "caxton";
      export const onMessage = responder({
        request: (m, ctx) => (ctx.state = { open: true }),
        requestWhen: {
          when: (m, ctx) => ctx.state.open,
          run(m, ctx) {
            ctx.state[m.content] = true;
            if (m.content === "bad") throw new Error("boom");
          },
        },
      });
      """)

    for content <- ~w(bad good),
        do:
          :ok =
            Agent.send(name,
              performative: :request_when,
              content: content,
              conversation_id: content
            )

    assert {:ok, %{performative: :inform}} = Agent.ask(name, [])

    assert_receive {:caxton,
                    %{
                      performative: :failure,
                      conversation_id: "bad",
                      content: %{"message" => "Error: boom"}
                    }}

    assert_receive {:caxton, %{performative: :inform_done, conversation_id: "good"}}
    assert state!(name) == %{"open" => true, "good" => true}
  end

  test "a subscription may have bytes, and is cancelled on its own platform" do
    platform = platform!()

    name =
      agent!(
        ~s[import { responder } from "caxton"; export const onMessage = responder({ subscribe() {} })],
        platform: platform
      )

    assert {:ok, subscription} = Protocol.subscribe({platform, name}, <<255, 0>>)
    assert {:ok, %{performative: :inform_done}} = Protocol.cancel(subscription)
  end
end
