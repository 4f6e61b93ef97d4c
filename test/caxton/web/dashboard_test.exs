defmodule Caxton.Web.DashboardTest do
  use Caxton.Case

  import Caxton.WebClient

  @moduletag :external
  @moduletag timeout: 180_000

  @buyer """
  export async function onMessage({ content, conversation_id }, ctx) {
    console.log(`shipping ${content.kg} kg`);
    const choose = (bids) => bids.sort((a, b) => a.content.price - b.content.price)[0];
    const { accepted: [bid] } = await ctx.protocols.contractNet({ capability: "shipping" }, content, { choose, conversation_id });
    console.log(`${bid.sender} wins at ${bid.content.price}`);
    ctx.state = { orders: (ctx.state.orders ?? 0) + 1, carrier: bid.sender };
    return { by: bid.sender };
  }
  """

  test "the dashboard signs in, shows agents and a conversation, sends, and keeps what agents wrote as text" do
    api = api!()
    start = &agent!(&2, [name: &1, platform: api.platform] ++ &3)

    carrier =
      &"export const onMessage = ({performative, content}) => ({cfp: {price: content.kg * #{&1}}, 'accept-proposal': 'booked'})[performative]"

    start.("buyer", @buyer, [])

    for {name, rate} <- [air: 9, rail: 4],
        do: start.("#{name}", carrier.(rate), capabilities: ["shipping"])

    start.(
      "sensor",
      "export const init = (ctx) => ctx.setTimer('read', {every: 25}); export function onTimer() {}",
      []
    )

    start.("rogue", "export const onMessage = () => { for (;;); }", fuel: 1_000_000)
    for _ <- 1..3, do: Agent.ask({api.platform, "rogue"}, [])

    # The README's picture is dashboard.png from here.
    File.mkdir_p!("tmp/dashboard")

    assert {output, 0} =
             System.cmd("node", ["test/fixtures/dashboard.js", api.url, "tmp/dashboard"],
               stderr_to_stdout: true
             )

    assert data(output) == %{
             "status" => 401,
             "origins" => [api.url],
             "errors" => [],
             "rows" => 5,
             "arrows" => 9,
             "injected" => 0,
             "overflows" => false
           }
  end
end
