use caxton::{Agent, Context, Message, Result, Value};

struct Echo;

impl Agent for Echo {
    fn on_message(message: Message, _ctx: &mut Context) -> Result<Option<Value>> {
        Ok(Some(message.content))
    }
}

caxton::export!(Echo);
