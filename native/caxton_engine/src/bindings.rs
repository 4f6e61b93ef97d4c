//! The native functions behind the engine's JavaScript. `js/host.d.ts` has their types.

use crate::{
    decode,
    encode::{self, Encoder},
    host, import, intl, replay, web,
};
use caxton_wire::abi::{channel, slot};
use rquickjs::{
    Array, Ctx, Function, Object, Result, TypedArray, Value,
    function::Rest,
    module::{Declarations, Exports, ModuleDef},
};

pub struct Bindings;

impl ModuleDef for Bindings {
    fn declare(declarations: &Declarations<'_>) -> Result<()> {
        declarations.declare("default").map(drop)
    }

    fn evaluate<'js>(ctx: &Ctx<'js>, exports: &Exports<'js>) -> Result<()> {
        let host = Object::new(ctx.clone())?;
        macro_rules! bind {
            ($($name:literal => $function:expr),* $(,)?) => {
                $(host.set($name, Function::new(ctx.clone(), $function)?)?;)*
            };
        }
        bind! {
            "readState" => |ctx: Ctx<'js>| decode::slot(&ctx, slot::STATE),
            "readContext" => |ctx: Ctx<'js>| decode::slot(&ctx, slot::CONTEXT),
            "readAnswer" => |ctx: Ctx<'js>| decode::slot(&ctx, slot::ANSWER),
            "readBytes" => |ctx: Ctx<'js>| TypedArray::new(ctx, host::input(slot::INPUT)),
            "writeBytes" => |bytes: TypedArray<'js, u8>| host::output(channel::RESULT, web::bytes(&bytes)),
            "writeState" => write_state,
            "effect" => |ctx, head, parts| write_operation(ctx, channel::EFFECT, head, parts),
            "answer" => answer,
            "request" => |ctx, head, parts| write_operation(ctx, channel::REQUEST, head, parts),
            "invalidOutput" => |ctx: Ctx<'js>, text: String| Err::<(), _>(encode::invalid_output(&ctx, &text)),
            "load" => import::load,
            "log" => log,
            "wait" => |milliseconds: f64| host::wait(milliseconds),
            "now" => || host::nanoseconds(slot::STEADY_CLOCK) as f64 / 1e6,
            "beginReplay" => |seed: String| replay::begin(&seed),
            "replayTime" => replay::set_time,
            "random" => web::crypto::random,
            "digest" => web::crypto::digest,
            "hmac" => web::crypto::hmac,
            "hkdf" => web::crypto::hkdf,
            "pbkdf2" => web::crypto::pbkdf2,
            "aesGcm" => web::crypto::aes_gcm,
            "generateKey" => web::keys::generate,
            "decodeKey" => web::keys::decode,
            "encodeKey" => web::keys::encode,
            "sign" => web::keys::sign,
            "verify" => web::keys::verify,
            "rsaOaep" => web::keys::oaep,
            "encodeText" => web::text::encode,
            "textDecoder" => web::text::decoder,
            "intl" => intl::request,
            "isEnglish" => intl::is_english,
            "withCollationShortcut" => web::collate::with_shortcut,
            "parseUrl" => web::url::parse,
            "changeUrl" => web::url::change,
            "parseQuery" => web::url::parse_query,
            "formatQuery" => web::url::format_query,
        }
        exports.export("default", host).map(drop)
    }
}

fn write_state<'js>(ctx: Ctx<'js>, state: Value<'js>) -> Result<()> {
    let mut encoder = Encoder::new();
    encoder.root(&ctx, "state", &state)?;
    encoder.send(channel::STATE);
    Ok(())
}

fn answer<'js>(ctx: Ctx<'js>, content: Value<'js>) -> Result<()> {
    let mut encoder = Encoder::new();
    encoder.open_list(Some("return"));
    encoder.root(&ctx, "content", &content)?;
    encoder.close_list();
    encoder.send(channel::EFFECT);
    Ok(())
}

/// Writes one list: the elements of `head`, then the values in `parts`, where
/// each follows the name that an error should give it.
fn write_operation<'js>(ctx: Ctx<'js>, channel: u32, head: Array<'js>, parts: Rest<Value<'js>>) -> Result<()> {
    let mut encoder = Encoder::new();
    encoder.open_list(None);
    for value in head.iter::<Value>() {
        encoder.root(&ctx, "an argument", &value?)?;
    }
    for [root, value] in parts.as_chunks().0 {
        encode::with_bytes(root, |root| match root {
            b"args" => encoder.arguments(&ctx, value),
            _ => encoder.root(&ctx, str::from_utf8(root).unwrap_or_default(), value),
        })??;
    }
    encoder.close_list();
    encoder.send(channel);
    Ok(())
}

fn log(level: u32, line: Value<'_>) -> Result<bool> {
    Ok(host::output(channel::LOG + level, encode::lossy(&line)?.as_bytes()))
}
