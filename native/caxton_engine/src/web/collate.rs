//! A shortcut for `localeCompare`: Unicode's root order for ASCII, which is that of English.
//!
//! Sorting makes many comparisons, and each would cost several times as much through the host.

use crate::intl;
use rquickjs::{Ctx, Function, Value, qjs};
use std::{cmp::Ordering, ffi::c_int};

/// ASCII's other characters, in their order.
const PUNCTUATION: &[u8] = b"\t\n\x0b\x0c\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$";

/// The weight of each ASCII character. Punctuation comes first, and a letter's case does not count.
const ASCII: [i8; 128] = {
    let (mut weights, mut index) = ([0; 128], 0);
    while index < 128 {
        weights[index] = (index as u8).to_ascii_lowercase() as i8;
        index += 1;
    }
    index = 0;
    while index < PUNCTUATION.len() {
        weights[PUNCTUATION[index] as usize] = index as i8 - PUNCTUATION.len() as i8;
        index += 1;
    }
    weights
};

/// Returns a `localeCompare` that answers for two ASCII strings in an English call with no options, and passes any
/// other call on to `general`.
pub fn with_shortcut<'js>(ctx: Ctx<'js>, general: Function<'js>) -> Value<'js> {
    // SAFETY: the new function takes a reference of its own to `general`, and the `Value` owns the function.
    unsafe {
        let function = qjs::JS_NewCFunctionData(ctx.as_raw().as_ptr(), Some(shortcut), 1, 0, 1, &mut general.as_raw());
        Value::from_raw(ctx, function)
    }
}

unsafe extern "C" fn shortcut(
    context: *mut qjs::JSContext,
    this: qjs::JSValue,
    count: c_int,
    arguments: *mut qjs::JSValue,
    _magic: c_int,
    general: *mut qjs::JSValue,
) -> qjs::JSValue {
    // SAFETY: QuickJS passes live values, at least one argument, and the data that the function was made with. Each
    // string's bytes live until they are freed here, and are not null because running out of memory ends the call.
    unsafe {
        if count == 1 && qjs::JS_IsString(this) && qjs::JS_IsString(*arguments) && intl::is_english() {
            let [left, right] = [this, *arguments].map(|string| {
                let mut length = 0;
                let start = qjs::JS_ToCStringLen2(context, &mut length, string, false);
                std::slice::from_raw_parts(start.cast::<u8>(), length as usize)
            });
            let order = (left.is_ascii() && right.is_ascii()).then(|| order(left, right));
            qjs::JS_FreeCString(context, left.as_ptr().cast());
            qjs::JS_FreeCString(context, right.as_ptr().cast());
            if let Some(order) = order {
                return qjs::JS_MKVAL(qjs::JS_TAG_INT, order as i32);
            }
        }
        qjs::JS_Call(context, *general, this, count, arguments)
    }
}

fn order(left: &[u8], right: &[u8]) -> Ordering {
    let mut by_case = Ordering::Equal;
    for (&left, &right) in left.iter().zip(right).filter(|(left, right)| left != right) {
        match ASCII[usize::from(left)].cmp(&ASCII[usize::from(right)]) {
            // The small letter comes first.
            Ordering::Equal => by_case = by_case.then(right.cmp(&left)),
            order => return order,
        }
    }
    left.len().cmp(&right.len()).then(by_case)
}
