//! The rule for what may be imported, and where each module comes from.

use crate::{attachment, bindings::Bindings, import, library, node_modules};
use rquickjs::{
    Ctx, Error, Exception, Function, Module, Result,
    loader::{ImportAttributes, Loader, Resolver},
};

const INTERNAL: &str = "caxton:";

pub struct Builtins;

impl Resolver for Builtins {
    fn resolve<'js>(
        &mut self,
        ctx: &Ctx<'js>,
        base: &str,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<String> {
        if base.starts_with(INTERNAL) {
            return Ok(resolve_internal(base, name));
        }
        match name {
            _ if attachment::offers(name) => Ok(name.into()),
            // The module that wraps a shared CommonJS library imports this. It gives a guest nothing but `require`.
            "caxton:commonjs" => Ok(format!("{INTERNAL}lazy/commonjs.js")),
            "caxton" => Ok(format!("{INTERNAL}caxton.js")),
            "buffer" | "node:buffer" => Ok(format!("{INTERNAL}lazy/node-buffer.js")),
            "crypto" | "node:crypto" => Ok(format!("{INTERNAL}lazy/node-crypto.js")),
            _ => Err(Exception::throw_message(ctx, &format!("cannot import {name:?}: {}", node_modules::advice(name)))),
        }
    }
}

/// The engine's modules lie in `js/` and in `js/lazy/`.
fn resolve_internal(base: &str, name: &str) -> String {
    match (name.strip_prefix("./"), name.strip_prefix("../")) {
        (Some(file), _) if base.contains('/') => format!("{INTERNAL}lazy/{file}"),
        (Some(file), _) | (_, Some(file)) => format!("{INTERNAL}{file}"),
        _ => name.into(),
    }
}

impl Loader for Builtins {
    fn load<'js>(&mut self, ctx: &Ctx<'js>, name: &str, _: Option<ImportAttributes<'js>>) -> Result<Module<'js>> {
        if name == "caxton:host.js" {
            return Module::declare_def::<Bindings, _>(ctx.clone(), name);
        }
        let source = match name.strip_prefix(INTERNAL).and_then(library::read) {
            Some(source) => source,
            None => shared_source(ctx, name)?.into(),
        };
        Module::declare(ctx.clone(), name, source)
    }
}

fn shared_source(ctx: &Ctx<'_>, name: &str) -> Result<String> {
    let module = attachment::take_module(ctx, name).ok_or_else(|| Error::new_loading(name))?;
    if module.get("commonjs")? {
        let wrap: Function = import::load(ctx.clone(), "./lazy/commonjs.js".into(), true)?.get("asModule")?;
        return wrap.call((name, module.get::<_, String>("text")?));
    }
    module.get("text")
}
