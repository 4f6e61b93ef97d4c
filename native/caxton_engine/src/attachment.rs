//! What the host says about a program, in the last line of its source. `Caxton.Sandbox.Attachment` writes that line.

use rquickjs::{Ctx, Object, Result, Value};
use std::cell::RefCell;

const MARKER: &[u8] = b"//# caxton=";

thread_local! {
    /// The shared modules that the program imports. Each has `text` and `commonjs` until it is loaded.
    static MODULES: RefCell<Vec<(String, Option<Object<'static>>)>> = const { RefCell::new(Vec::new()) };
}

/// Cuts the line off. Returns whether the program is a snippet, and the names of its shared modules.
pub fn detach(ctx: &Ctx<'static>, source: &mut Vec<u8>) -> Result<(bool, Vec<String>)> {
    let Some(end) = last_line_break(source).filter(|&end| source[end + 1..].starts_with(MARKER)) else {
        return Ok((false, Vec::new()));
    };
    let attached: Object = ctx.json_parse(&source[end + 1 + MARKER.len()..])?.get()?;
    source.truncate(end);
    source.shrink_to(end + 1);
    let modules = attached.get::<_, Object>("modules")?.props().collect::<Result<Vec<(String, Option<Object>)>>>()?;
    let names = modules.iter().map(|(name, _)| name.clone()).collect();
    MODULES.set(modules);
    Ok((attached.get("snippet")?, names))
}

/// The line ends with a brace, so most sources need no search.
fn last_line_break(source: &[u8]) -> Option<usize> {
    source.strip_suffix(b"}")?.iter().rposition(|&byte| byte == b'\n')
}

pub fn offers(name: &str) -> bool {
    MODULES.with_borrow(|modules| modules.iter().any(|(known, _)| known == name))
}

pub fn take_module<'js>(ctx: &Ctx<'js>, name: &str) -> Option<Object<'js>> {
    let module = MODULES.with_borrow_mut(|modules| modules.iter_mut().find(|(known, _)| known == name)?.1.take())?;
    // SAFETY: there is one context, and the duplicate goes into a `Value`.
    unsafe { Value::from_raw(ctx.clone(), rquickjs::qjs::JS_DupValue(ctx.as_raw().as_ptr(), module.as_raw())) }
        .into_object()
}
