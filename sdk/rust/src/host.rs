//! The guest's side of the ABI.

use crate::{Agent, Context, Message, Result};
use serde::Deserialize;

/// JSON either way.
pub type Answer = std::result::Result<String, String>;

#[derive(Deserialize)]
#[serde(tag = "name", content = "argument", rename_all = "lowercase")]
enum Event {
    Message(Box<Message>),
    Timer(String),
    Init,
    Migrate,
    Shutdown,
}

pub fn turn<A: Agent>() {
    let mut host = request_of_host;
    let mut ctx = Context::new(&mut host);
    if let Err(error) = dispatch::<A>(&mut ctx) {
        ctx.effect(("fail", error.to_string()));
    }
}

fn dispatch<A: Agent>(ctx: &mut Context) -> Result {
    match ctx.request(["event"])? {
        Event::Message(message) => A::on_message(*message, ctx)?.into_iter().for_each(|it| ctx.effect(("return", it))),
        Event::Timer(name) => A::on_timer(&name, ctx)?,
        Event::Init => A::init(ctx)?,
        Event::Migrate => A::migrate(ctx)?,
        Event::Shutdown => A::shutdown(ctx)?,
    }
    Ok(())
}

#[cfg(target_arch = "wasm32")]
fn request_of_host(request: &str) -> Answer {
    #[link(wasm_import_module = "caxton")]
    unsafe extern "C" {
        fn call(request: *const u8, length: usize) -> i32;
        fn answer(target: *mut u8);
    }
    // SAFETY: the pointer and length are those of one string.
    let length = unsafe { call(request.as_ptr(), request.len()) };
    let mut bytes = vec![0; length.unsigned_abs() as usize];
    // SAFETY: the host writes as many bytes as `call` gave.
    unsafe { answer(bytes.as_mut_ptr()) };
    let text = String::from_utf8(bytes).expect("the host answers in UTF-8");
    if length < 0 { Err(text) } else { Ok(text) }
}

#[cfg(not(target_arch = "wasm32"))]
fn request_of_host(_request: &str) -> Answer {
    panic!("there is no host outside WebAssembly; use caxton::testing")
}
