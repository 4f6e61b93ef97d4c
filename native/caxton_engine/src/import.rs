//! Importing from Rust, for code that is loaded on demand.

use rquickjs::{Ctx, Error, Module, Object, Result};

/// Imports a module and runs it at once. With `own`, the name is resolved as for the engine, and otherwise as for the user.
pub fn load<'js>(ctx: Ctx<'js>, name: String, own: bool) -> Result<Object<'js>> {
    let quoted = ctx.json_stringify(name)?.ok_or(Error::Unknown)?.to_string()?;
    let importer = if own { "caxton:load" } else { "require" };
    let (module, done) = Module::declare(ctx, importer, format!("export * as loaded from {quoted}"))?.eval()?;
    done.result::<()>().transpose()?;
    module.get("loaded")
}
