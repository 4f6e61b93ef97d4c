//! The engine's own JavaScript, and the rule for what may be imported.

use crate::bindings::Bindings;
use rquickjs::{
    Ctx, Error, Exception, Module, Result, Value,
    loader::{ImportAttributes, Loader, Resolver},
    qjs,
};
use std::ffi::CStr;

/// The name of the user's module in stack traces.
pub const PROGRAM: &CStr = c"main.js";
const INTERNAL: &str = "caxton:";

macro_rules! sources {
    ($($name:literal),* $(,)?) => {
        &[$((concat!("caxton:", $name, ".js"), include_str!(concat!("../js/", $name, ".js")))),*]
    };
}

const SOURCES: &[(&str, &str)] = sources![
    "agent",
    "message",
    "protocols",
    "behaviours",
    "responder",
    "scheduler",
    "store",
    "templates",
    "bytes",
    "caxton",
    "clone",
    "console",
    "context",
    "crypto",
    "encoding",
    "errors",
    "inspect",
    "javy",
    "json",
    "locale",
    "loop",
    "main",
    "url",
];

pub struct Builtins;

impl Resolver for Builtins {
    fn resolve<'js>(
        &mut self,
        ctx: &Ctx<'js>,
        base: &str,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<String> {
        match name.strip_prefix("./") {
            _ if name == "caxton" => Ok(format!("{INTERNAL}caxton.js")),
            Some(file) if base.starts_with(INTERNAL) => Ok(format!("{INTERNAL}{file}")),
            None if base.starts_with(INTERNAL) => Ok(name.into()),
            _ => Err(Exception::throw_message(ctx, &unknown_import(name))),
        }
    }
}

fn unknown_import(name: &str) -> String {
    let advice = if name.starts_with("node:") {
        "Node's modules do not exist here; use a web API, a bundled library, or a tool from the host"
    } else {
        "bundle it into the source first, for example with `esbuild --bundle --format=esm`"
    };
    format!("cannot import {name:?}: the only module is \"caxton\"; {advice}")
}

impl Loader for Builtins {
    fn load<'js>(&mut self, ctx: &Ctx<'js>, name: &str, _: Option<ImportAttributes<'js>>) -> Result<Module<'js>> {
        if name == "caxton:host.js" {
            return Module::declare_def::<Bindings, _>(ctx.clone(), name);
        }
        let (_, source) = SOURCES.iter().find(|(known, _)| *known == name).ok_or_else(|| Error::new_loading(name))?;
        Module::declare(ctx.clone(), name, *source)
    }
}

/// The user's module. Like every QuickJS module, it lives as long as its context.
#[derive(Clone, Copy)]
pub struct Program(qjs::JSValue);

impl Program {
    /// Parses and links the source without running it.
    pub fn link(ctx: &Ctx<'_>, mut source: Vec<u8>) -> Result<Self> {
        let flags = qjs::JS_EVAL_TYPE_MODULE | qjs::JS_EVAL_FLAG_COMPILE_ONLY;
        let length = source.len();
        source.push(0);
        // SAFETY: the source has `length` bytes and then a NUL, as `JS_Eval` needs.
        let module = unsafe {
            qjs::JS_Eval(ctx.as_raw().as_ptr(), source.as_ptr().cast(), length as _, PROGRAM.as_ptr(), flags as _)
        };
        drop(source);
        checked(module)?;

        // QuickJS links only in order to evaluate. An import that throws ends the
        // evaluation before it reaches the program, which stays linked.
        Module::declare(ctx.clone(), "caxton:halt", "throw null")?;
        let linker = format!("import 'caxton:halt'; import {PROGRAM:?};");
        Module::evaluate(ctx.clone(), "caxton:link", linker)?;
        Ok(Self(module))
    }

    /// Runs the top level, and gives the promise of its end.
    pub fn evaluate<'js>(self, ctx: &Ctx<'js>) -> Result<Value<'js>> {
        let raw = ctx.as_raw().as_ptr();
        // SAFETY: the module is alive, the call takes the duplicate, and its result is ours.
        unsafe {
            let promise = checked(qjs::JS_EvalFunction(raw, qjs::JS_DupValue(raw, self.0)))?;
            Ok(Value::from_raw(ctx.clone(), promise))
        }
    }

    pub fn exports<'js>(self, ctx: &Ctx<'js>) -> Result<rquickjs::Object<'js>> {
        // SAFETY: the value is a linked module, and the namespace is ours.
        unsafe {
            let namespace = qjs::JS_GetModuleNamespace(ctx.as_raw().as_ptr(), qjs::JS_VALUE_GET_PTR(self.0).cast());
            Value::from_raw(ctx.clone(), checked(namespace)?).get()
        }
    }
}

fn checked(value: qjs::JSValue) -> Result<qjs::JSValue> {
    // SAFETY: reads only the tag.
    if unsafe { qjs::JS_IsException(value) } { Err(Error::Exception) } else { Ok(value) }
}
