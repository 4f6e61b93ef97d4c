//! The guest's side of the ABI.

use crate::{Agent, Context, Message, NoRetry, Result, json};
use serde::Deserialize;

/// JSON either way.
pub type Answer = std::result::Result<String, String>;

#[derive(Deserialize)]
struct Event {
    name: String,
    #[serde(default)]
    argument: String,
}

pub fn turn<A: Agent>() {
    let mut host = request_of_host;
    let mut ctx = Context::new(&mut host);
    if let Err(error) = dispatch::<A>(&mut ctx) {
        ctx.effect(("fail", error.to_string(), "", json!({ "retry": !error.is::<NoRetry>() })));
    }
}

fn dispatch<A: Agent>(ctx: &mut Context) -> Result {
    if let Some(message) = ctx.request_text::<Option<Message>>(br#"["message"]"#)? {
        A::on_message(message, ctx)?.into_iter().for_each(|content| ctx.effect(("return", content)));
        return Ok(());
    }
    let Event { name, argument } = ctx.request(["event"])?;
    match name.as_str() {
        "timer" => A::on_timer(&argument, ctx),
        "init" => A::init(ctx),
        "migrate" => A::migrate(ctx),
        "shutdown" => A::shutdown(ctx),
        "beforeMove" => A::before_move(&argument, ctx),
        "afterMove" => A::after_move(&argument, ctx),
        "beforeClone" => A::before_clone(&argument, ctx),
        "afterClone" => A::after_clone(&argument, ctx),
        _ => Ok(()),
    }
}

#[cfg(target_arch = "wasm32")]
fn request_of_host(request: &[u8]) -> Answer {
    #[link(wasm_import_module = "caxton")]
    unsafe extern "C" {
        fn call(request: *const u8, length: usize) -> i32;
        fn answer(target: *mut u8);
    }
    // SAFETY: the pointer and length are those of one slice.
    let length = unsafe { call(request.as_ptr(), request.len()) };
    let size = length.unsigned_abs() as usize;
    let mut text = String::with_capacity(size);
    // SAFETY: the host writes as many bytes as `call` gave, and they are UTF-8.
    unsafe {
        answer(text.as_mut_vec().as_mut_ptr());
        text.as_mut_vec().set_len(size);
    }
    if length < 0 { Err(text) } else { Ok(text) }
}

#[cfg(not(target_arch = "wasm32"))]
fn request_of_host(_request: &[u8]) -> Answer {
    panic!("there is no host outside WebAssembly; use caxton::testing")
}
