//! The bindings of QuickJS-ng 0.18. The few functions whose signatures have changed since rquickjs 0.12 are defined
//! here again with their old ones, which hides the new.

#![no_std]
#![allow(non_snake_case)]

extern crate alloc;

mod array_buffer;

#[allow(non_upper_case_globals, non_camel_case_types, clippy::all)]
mod upstream {
    use core::ptr;
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use array_buffer::{JSFreeArrayBufferDataFunc, JS_NewArrayBuffer, JS_NewUint8Array};
pub use upstream::*;

use core::cell::Cell;

pub const SIZE_T_ERROR: &str = "a size does not fit between C's size_t and Rust's usize";

/// `patches/01-concat-atom.patch` makes this the first atom after the predefined ones.
#[allow(non_upper_case_globals)]
pub const JS_ATOM_concat: u32 = JS_ATOM_END;

extern "C" {
    /// `patches/02-small-blocks.patch` adds this.
    pub fn JS_SetNursery(runtime: *mut JSRuntime, start: *mut u8, size: size_t);
}

pub type JSInterruptHandler = Option<unsafe extern "C" fn(runtime: *mut JSRuntime, opaque: *mut c_void) -> c_int>;

struct Interrupts(Cell<JSInterruptHandler>);

// SAFETY: wasm32-wasip1 has one thread.
unsafe impl Sync for Interrupts {}

/// The engine has one runtime, so it has one handler.
static INTERRUPTS: Interrupts = Interrupts(Cell::new(None));

/// # Safety
///
/// `runtime` must be alive, and `handler` must be safe to call with it and `opaque`.
pub unsafe fn JS_SetInterruptHandler(runtime: *mut JSRuntime, handler: JSInterruptHandler, opaque: *mut c_void) {
    unsafe extern "C" fn with_runtime(context: *mut JSContext, opaque: *mut c_void) -> c_int {
        INTERRUPTS.0.get().map_or(0, |handler| handler(JS_GetRuntime(context), opaque))
    }
    INTERRUPTS.0.set(handler);
    upstream::JS_SetInterruptHandler(runtime, Some(with_runtime), opaque);
}

/// # Safety
///
/// `context` must be alive, and both names must end with a NUL.
pub unsafe fn JS_LoadModule(context: *mut JSContext, base: *const c_char, name: *const c_char) -> JSValue {
    upstream::JS_LoadModule(context, base, name, JS_UNDEFINED)
}
