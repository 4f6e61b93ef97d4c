//! Array buffers over memory that Rust owns. rquickjs gives a function that frees the memory, and QuickJS wants one that
//! can also resize it.

use crate::{c_void, js_free_rt, js_malloc_rt, size_t, upstream, JSContext, JSRuntime, JSValue, JS_IsException};
use alloc::boxed::Box;
use core::ptr;

pub type JSFreeArrayBufferDataFunc =
    Option<unsafe extern "C" fn(runtime: *mut JSRuntime, opaque: *mut c_void, data: *mut c_void)>;

/// Says how to free a buffer's present memory.
struct Owner {
    free: JSFreeArrayBufferDataFunc,
    opaque: *mut c_void,
    length: size_t,
}

/// # Safety
///
/// `data` must hold `length` bytes until `free` is called with it.
pub unsafe fn JS_NewArrayBuffer(
    context: *mut JSContext,
    data: *mut u8,
    length: size_t,
    free: JSFreeArrayBufferDataFunc,
    opaque: *mut c_void,
    shared: bool,
) -> JSValue {
    hand_over(Owner { free, opaque, length }, |owner| {
        upstream::JS_NewArrayBuffer(context, data, length, 0, Some(resize), owner, shared)
    })
}

/// # Safety
///
/// `data` must hold `length` bytes until `free` is called with it.
pub unsafe fn JS_NewUint8Array(
    context: *mut JSContext,
    data: *mut u8,
    length: size_t,
    free: JSFreeArrayBufferDataFunc,
    opaque: *mut c_void,
    shared: bool,
) -> JSValue {
    hand_over(Owner { free, opaque, length }, |owner| {
        upstream::JS_NewUint8Array(context, data, length, Some(resize), owner, shared)
    })
}

/// If `make` fails, the memory stays the caller's.
unsafe fn hand_over(owner: Owner, make: impl FnOnce(*mut c_void) -> JSValue) -> JSValue {
    let owner = Box::into_raw(Box::new(owner));
    let value = make(owner.cast());
    if JS_IsException(value) {
        drop(Box::from_raw(owner));
    }
    value
}

/// A size of zero frees the memory. Any other moves its contents to QuickJS's own heap.
unsafe extern "C" fn resize(
    runtime: *mut JSRuntime,
    owner: *mut c_void,
    data: *mut c_void,
    size: size_t,
) -> *mut c_void {
    let owner = owner.cast::<Owner>();
    let mut moved = ptr::null_mut();
    let old = if size == 0 {
        *Box::from_raw(owner)
    } else {
        moved = js_malloc_rt(runtime, size);
        if moved.is_null() {
            return moved;
        }
        ptr::copy_nonoverlapping(data.cast::<u8>(), moved.cast(), size.min((*owner).length) as usize);
        owner.replace(Owner { free: Some(free_moved), opaque: ptr::null_mut(), length: size })
    };
    if let Some(free) = old.free {
        free(runtime, old.opaque, data);
    }
    moved
}

unsafe extern "C" fn free_moved(runtime: *mut JSRuntime, _opaque: *mut c_void, data: *mut c_void) {
    js_free_rt(runtime, data);
}
