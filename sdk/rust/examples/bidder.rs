//! Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

use caxton::{Agent, Context, Json, Message, Result, json};

struct Bidder;

impl Agent for Bidder {
    fn init(ctx: &mut Context) -> Result {
        ctx.advertise("shipping");
        ctx.set_state(0);
        Ok(())
    }

    fn on_message(message: Message, ctx: &mut Context) -> Result<Option<Json>> {
        Ok(match message.performative.as_str() {
            "cfp" => {
                let kg: f64 = message.content.parse().map_err(|_| "the weight must be a number")?;
                Some(Json::new(kg * ctx.tool::<f64>("rate", "rust")?)?)
            }
            "accept-proposal" => {
                let won = ctx.state::<u32>()? + 1;
                ctx.set_state(won);
                Some(json!(won).into())
            }
            _ => None,
        })
    }
}

caxton::export!(Bidder);

#[test]
fn bids_at_the_rate_of_its_tool() -> Result {
    let mut test = caxton::testing::TestContext::default();
    let cfp = Message { performative: "cfp".into(), content: json!(2).into(), ..Message::default() };
    test.turn(Bidder::init)?;
    assert_eq!((&test.state, &test.effects[..]), (&json!(0), &[json!(["advertise", "shipping"])][..]));

    let error = test.turn(|ctx| Bidder::on_message(cfp.clone(), ctx)).unwrap_err();
    assert!(error.to_string().contains("no answer"));
    test.answers.push_back(json!(3));
    let bid = test.turn(|ctx| Bidder::on_message(cfp, ctx))?.ok_or("there is no bid")?;
    assert_eq!(bid.parse::<f64>()?, 6.0);
    Ok(())
}
