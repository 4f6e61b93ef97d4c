use caxton::{Agent, Context, Json, Message, Result};

struct Echo;

impl Agent for Echo {
    fn on_message(message: Message, _ctx: &mut Context) -> Result<Option<Json>> {
        Ok(Some(message.content))
    }
}

caxton::export!(Echo);
