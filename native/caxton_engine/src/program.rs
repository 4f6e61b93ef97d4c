//! The user's module, from its source to its exports.

use rquickjs::{Ctx, Error, Module, Result, Value, qjs};
use std::ffi::CStr;

/// The name of the user's module in stack traces.
const PROGRAM: &CStr = c"main.js";

/// `quickjs/patches/14-snippets.patch` adds this flag, and the function below.
const EVAL_FLAG_SNIPPET: u32 = 1 << 4;

unsafe extern "C" {
    fn JS_GetSnippet(context: *mut qjs::JSContext, module: *mut qjs::JSModuleDef) -> qjs::JSValue;
}

/// The user's module. Like every QuickJS module, it lives as long as its context.
#[derive(Clone, Copy)]
pub struct Program(qjs::JSValue);

impl Program {
    /// Parses and links the source without running it.
    pub fn link(ctx: &Ctx<'_>, mut source: Vec<u8>, snippet: bool) -> Result<Self> {
        let flags =
            qjs::JS_EVAL_TYPE_MODULE | qjs::JS_EVAL_FLAG_COMPILE_ONLY | if snippet { EVAL_FLAG_SNIPPET } else { 0 };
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

    /// Returns the `Outcome` of `js/snippet.js`. It must have been linked as a snippet.
    pub fn snippet_outcome<'js>(self, ctx: &Ctx<'js>) -> Value<'js> {
        // SAFETY: the value is a linked snippet, and the result is ours.
        unsafe {
            Value::from_raw(ctx.clone(), JS_GetSnippet(ctx.as_raw().as_ptr(), qjs::JS_VALUE_GET_PTR(self.0).cast()))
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
