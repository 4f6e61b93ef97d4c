//! From the wire to JavaScript values, with no JSON text between.
//!
//! This is on every call's path, so it uses QuickJS's own interface. None of these
//! functions of it fails, because running out of memory ends the call.

use crate::host;
use caxton_wire::{Item, MAX_EXACT, Malformed, Reader, abi::MESSAGE_FIELDS};
use rquickjs::{Ctx, Error, Object, Result, Value, qjs};
use std::cell::Cell;

/// The names of a message's fields, made once.
pub type Fields = [qjs::JSAtom; MESSAGE_FIELDS.len()];

thread_local!(static FIELDS: Cell<Fields> = const { Cell::new([0; _]) });

pub fn install(ctx: &Ctx<'_>) {
    let decoder = Decoder::new(ctx, &[]);
    FIELDS.set(MESSAGE_FIELDS.map(|name| decoder.atom(name)));
}

/// The value in a slot, or `undefined` if the slot is empty.
pub fn slot<'js>(ctx: &Ctx<'js>, slot: u32) -> Result<Value<'js>> {
    read(ctx, slot, |decoder, first| decoder.value(first))
}

/// A turn's input is a message or an event. A message is the list of its fields, and
/// they are set on `blank`. An event is a map, and is the result.
pub fn turn<'js>(ctx: &Ctx<'js>, slot: u32, blank: &Object<'js>) -> Result<Value<'js>> {
    read(ctx, slot, |decoder, first| {
        if first != Item::List {
            return decoder.value(first);
        }
        for field in FIELDS.get() {
            match decoder.reader.item()? {
                Item::Null => {}
                item => decoder.define(blank.as_raw(), field, item)?,
            }
        }
        Ok(qjs::JS_UNDEFINED)
    })
}

type Decoded<T = qjs::JSValue> = std::result::Result<T, Malformed>;

fn read<'js>(
    ctx: &Ctx<'js>,
    slot: u32,
    decode: impl FnOnce(&mut Decoder<'_>, Item<'_>) -> Decoded,
) -> Result<Value<'js>> {
    let value = host::with_input(slot, |bytes| {
        let mut decoder = Decoder::new(ctx, bytes);
        if bytes.is_empty() {
            Ok(qjs::JS_UNDEFINED)
        } else {
            decoder.reader.item().and_then(|first| decode(&mut decoder, first))
        }
    });
    let value = value.map_err(|_| Error::new_from_js("the host's bytes", "a value"))?;
    // SAFETY: the decoder made this value in `ctx`, and nothing else owns it.
    Ok(unsafe { Value::from_raw(ctx.clone(), value) })
}

/// `context` outlives it, and each value that it gives is the caller's to free.
struct Decoder<'a> {
    context: *mut qjs::JSContext,
    reader: Reader<'a>,
    /// Recent keys with their atoms, since the objects in a list mostly have the same ones.
    keys: [Option<(&'a str, qjs::JSAtom)>; KEYS],
}

const KEYS: usize = 32;

impl Drop for Decoder<'_> {
    fn drop(&mut self) {
        for &(_, atom) in self.keys.iter().flatten() {
            // SAFETY: the entry holds a reference to its atom.
            unsafe { qjs::JS_FreeAtom(self.context, atom) };
        }
    }
}

impl<'a> Decoder<'a> {
    fn new(ctx: &Ctx<'_>, bytes: &'a [u8]) -> Self {
        Self { context: ctx.as_raw().as_ptr(), reader: Reader::new(bytes), keys: [None; KEYS] }
    }

    fn value(&mut self, item: Item<'_>) -> Decoded {
        let context = self.context;
        // SAFETY: each pointer goes with its slice's length, and a container takes the values put in it.
        Ok(unsafe {
            match item {
                Item::Null => qjs::JS_NULL,
                Item::Bool(bool) => qjs::JS_MKVAL(qjs::JS_TAG_BOOL, bool.into()),
                Item::Int(int) => match i32::try_from(int) {
                    Ok(small) => qjs::JS_MKVAL(qjs::JS_TAG_INT, small),
                    Err(_) if (-MAX_EXACT..=MAX_EXACT).contains(&int) => qjs::__JS_NewFloat64(int as f64),
                    Err(_) => qjs::JS_NewBigInt64(context, int),
                },
                Item::Big(digits) => {
                    // The reader has checked that these are digits.
                    let literal = format!("{digits}n\0");
                    qjs::JS_Eval(context, literal.as_ptr().cast(), (literal.len() - 1) as _, c"".as_ptr(), 0)
                }
                Item::Float(float) => qjs::__JS_NewFloat64(float),
                Item::Text(text) => qjs::JS_NewStringLen(context, text.as_ptr().cast(), text.len() as _),
                Item::Bytes(bytes) => qjs::JS_NewUint8ArrayCopy(context, bytes.as_ptr(), bytes.len() as _),
                Item::List => {
                    let mut items = Vec::new();
                    while let Some(item) = self.reader.element()? {
                        items.push(self.value(item)?);
                    }
                    qjs::JS_NewArrayFrom(context, items.len() as _, items.as_ptr())
                }
                Item::Map => {
                    let object = qjs::JS_NewObject(context);
                    while let Some(key) = self.reader.key()? {
                        // A nested key may take this one's entry, so the atom gets a reference of its own.
                        let (atom, item) = (qjs::JS_DupAtom(context, self.recent_atom(key)), self.reader.item()?);
                        self.define(object, atom, item)?;
                        qjs::JS_FreeAtom(context, atom);
                    }
                    object
                }
                Item::End => return Err(Malformed),
            }
        })
    }

    /// Defining, unlike setting, makes `__proto__` a key like any other.
    fn define(&mut self, object: qjs::JSValue, key: qjs::JSAtom, item: Item<'_>) -> Decoded<()> {
        let value = self.value(item)?;
        // SAFETY: the object and the atom are alive, and the property takes the value.
        unsafe { qjs::JS_DefinePropertyValue(self.context, object, key, value, qjs::JS_PROP_C_W_E as _) };
        Ok(())
    }

    /// The atom is valid until the next call.
    fn recent_atom(&mut self, key: &'a str) -> qjs::JSAtom {
        let [first, last] = [key.bytes().next(), key.bytes().last()].map(|byte| usize::from(byte.unwrap_or(0)));
        let index = (key.len() + 3 * first + 7 * last) % KEYS;
        match self.keys[index] {
            Some((known, atom)) if known.len() == key.len() && known.bytes().eq(key.bytes()) => atom,
            _ => {
                let atom = self.atom(key);
                if let Some((_, old)) = self.keys[index].replace((key, atom)) {
                    // SAFETY: the entry held a reference to its atom.
                    unsafe { qjs::JS_FreeAtom(self.context, old) };
                }
                atom
            }
        }
    }

    /// `JS_NewAtomLen` first looks its bytes up as Latin-1, which would take "é" for
    /// an existing "Ã©". So only ASCII goes that way.
    fn atom(&self, key: &str) -> qjs::JSAtom {
        // SAFETY: the pointer goes with its length, and the string is freed once.
        unsafe {
            if key.is_ascii() {
                return qjs::JS_NewAtomLen(self.context, key.as_ptr().cast(), key.len() as _);
            }
            let string = qjs::JS_NewStringLen(self.context, key.as_ptr().cast(), key.len() as _);
            let atom = qjs::JS_ValueToAtom(self.context, string);
            qjs::JS_FreeValue(self.context, string);
            atom
        }
    }
}
