//! Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

use caxton::{Agent, Context, Message, Result, Value, json};

struct Bidder;

impl Agent for Bidder {
    fn init(ctx: &mut Context) -> Result {
        ctx.advertise("shipping");
        ctx.set_state(0);
        Ok(())
    }

    fn on_message(message: Message, ctx: &mut Context) -> Result<Option<Value>> {
        Ok(match message.performative.as_str() {
            "cfp" => {
                let kg = message.content.as_f64().ok_or("the weight must be a number")?;
                Some(json!(kg * ctx.tool::<f64>("rate", "rust")?))
            }
            "accept-proposal" => {
                let won = ctx.state::<u32>()? + 1;
                ctx.set_state(won);
                Some(json!(won))
            }
            _ => None,
        })
    }
}

caxton::export!(Bidder);

#[test]
fn bids_at_the_rate_of_its_tool() -> Result {
    let mut test = caxton::testing::TestContext::default();
    let cfp = Message { performative: "cfp".into(), content: json!(2), ..Message::default() };
    test.turn(Bidder::init)?;
    assert_eq!((&test.state, &test.effects[..]), (&json!(0), &[json!(["advertise", "shipping"])][..]));

    let error = test.turn(|ctx| Bidder::on_message(cfp.clone(), ctx)).unwrap_err();
    assert!(error.to_string().contains("no answer"));
    test.answers.push_back(json!(3));
    assert_eq!(test.turn(|ctx| Bidder::on_message(cfp, ctx))?, Some(json!(6.0)));
    Ok(())
}
