//! The order of `localeCompare`: Unicode's root collation for Latin letters, digits and ASCII's punctuation, and code
//! points beyond those.

use crate::encode::with_bytes;
use rquickjs::{Ctx, Function, Result, Value, qjs};
use std::{cmp::Ordering, ffi::c_int};

/// ASCII's other characters, in their order.
const PUNCTUATION: &[u8] = b"\t\n\x0b\x0c\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$";
/// The common accents, likewise.
const ACCENTS: [u32; 14] =
    [0x301, 0x300, 0x306, 0x302, 0x30C, 0x30A, 0x308, 0x30B, 0x303, 0x307, 0x338, 0x327, 0x328, 0x304];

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

/// The bits of `options`, which `js/locale.js` also has.
const BY_ACCENT: u32 = 1;
const BY_CASE: u32 = 2;
const NUMERIC: u32 = 4;
const DECOMPOSED: u32 = 8;

/// Returns -1, 0 or 1. It returns nothing if it needs the strings in normal form D, and `options` does not say so.
pub fn compare(left: Value<'_>, right: Value<'_>, options: u32) -> Result<Option<i32>> {
    with_bytes(&left, |left| with_bytes(&right, |right| order(left, right, options).map(|order| order as i32)))?
}

/// Returns a `localeCompare` that answers for two ASCII strings with no options, and passes any other call on to
/// `general`. Sorting makes many such calls, and each would cost three times as much through JavaScript and rquickjs.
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
        if count == 1 && qjs::JS_IsString(this) && qjs::JS_IsString(*arguments) {
            let [left, right] = [this, *arguments].map(|string| {
                let mut length = 0;
                let start = qjs::JS_ToCStringLen2(context, &mut length, string, false);
                std::slice::from_raw_parts(start.cast::<u8>(), length as usize)
            });
            let order = order(left, right, BY_ACCENT | BY_CASE);
            qjs::JS_FreeCString(context, left.as_ptr().cast());
            qjs::JS_FreeCString(context, right.as_ptr().cast());
            if let Some(order) = order {
                return qjs::JS_MKVAL(qjs::JS_TAG_INT, order as i32);
            }
        }
        qjs::JS_Call(context, *general, this, count, arguments)
    }
}

fn order(left: &[u8], right: &[u8], options: u32) -> Option<Ordering> {
    let ascii = left.is_ascii() && right.is_ascii();
    if ascii && options & NUMERIC == 0 {
        return Some(ascii_order(left, right, options));
    } else if !ascii && options & DECOMPOSED == 0 {
        return None;
    }
    // What both begin with decides nothing, unless it ends within a number or a character.
    let same = left.iter().zip(right).take_while(|(left, right)| left == right).count();
    let start = left[..same].iter().rposition(|byte| byte.is_ascii() && !byte.is_ascii_digit()).map_or(0, |at| at + 1);
    let [left, right] =
        [left, right].map(|text| Key::new(&String::from_utf8_lossy(&text[start..]), options & NUMERIC != 0));
    let by = |level: u32, order: Ordering| if options & level == 0 { Ordering::Equal } else { order };
    let order = left.letters.cmp(&right.letters).then_with(|| by(BY_ACCENT, left.accents.cmp(&right.accents)));
    Some(order.then_with(|| by(BY_CASE, left.capitals.cmp(&right.capitals))))
}

fn ascii_order(left: &[u8], right: &[u8], options: u32) -> Ordering {
    let mut by_case = Ordering::Equal;
    for (&left, &right) in left.iter().zip(right).filter(|(left, right)| left != right) {
        match ASCII[usize::from(left)].cmp(&ASCII[usize::from(right)]) {
            // The small letter comes first.
            Ordering::Equal if options & BY_CASE != 0 => by_case = by_case.then(right.cmp(&left)),
            Ordering::Equal => {}
            order => return order,
        }
    }
    left.len().cmp(&right.len()).then(by_case)
}

struct Key {
    letters: Vec<i32>,
    accents: Vec<u32>,
    capitals: Vec<bool>,
}

impl Key {
    fn new(mut text: &str, numeric: bool) -> Self {
        let room = text.len() + 2;
        let mut key = Self {
            letters: Vec::with_capacity(room),
            accents: Vec::with_capacity(room),
            capitals: Vec::with_capacity(room),
        };
        while let Some(first) = text.chars().next() {
            let digits = if numeric { text.bytes().take_while(u8::is_ascii_digit).count() } else { 0 };
            if digits > 0 {
                key.add_number(&text[..digits]);
            } else if first.is_ascii() {
                key.add(first, first.is_ascii_uppercase());
            } else {
                key.add_beyond_ascii(first);
            }
            text = &text[digits.max(first.len_utf8())..];
        }
        key
    }

    /// A number with more digits is the larger.
    fn add_number(&mut self, digits: &str) {
        let digits = &digits[digits.len() - digits.trim_start_matches('0').len().max(1)..];
        self.letters.extend(['0' as i32, digits.len() as i32]);
        digits.chars().for_each(|digit| self.add(digit, false));
    }

    fn add_beyond_ascii(&mut self, character: char) {
        for small in character.to_lowercase() {
            let mut buffer = [0; 4];
            // These sort as other letters, but do not decompose into them.
            let like = match small {
                'ß' => "ss\u{363}",
                'æ' => "ae\u{363}",
                'œ' => "oe\u{363}",
                'ø' => "o\u{338}",
                'đ' => "d\u{335}",
                'ð' => "d\u{363}",
                'ł' => "l\u{335}",
                _ => small.encode_utf8(&mut buffer),
            };
            like.chars().for_each(|part| self.add(part, small != character));
        }
    }

    fn add(&mut self, character: char, capital: bool) {
        let point = u32::from(character);
        if (0x300..0x370).contains(&point) {
            self.accents
                .push(ACCENTS.iter().position(|&accent| accent == point).map_or(point, |index| index as u32 + 1));
        } else {
            self.letters.push(ASCII.get(point as usize).map_or(point as i32, |&weight| weight.into()));
            self.accents.push(0);
            self.capitals.push(capital);
        }
    }
}
