//! From JavaScript values to the wire. Where `JSON.stringify` would drop or
//! change something, this refuses it and names its path. For a snippet, it does as `JSON.stringify` does.

use crate::host;
use caxton_wire::{MAX_DEPTH, MAX_DIGITS, MAX_EXACT, Path, TooLarge, Writer, abi::channel};
use rquickjs::{Coerced, Ctx, Error, Exception, Object, Result, Type, Value, atom::PredefinedAtom, qjs};
use std::{borrow::Cow, cell::Cell};

thread_local! {
    static LIMIT: Cell<usize> = const { Cell::new(0) };
    static CONVERT: Cell<Option<qjs::JSValue>> = const { Cell::new(None) };
}

/// No more of a tool's undefined arguments than this are told from null.
const MAX_UNDEFINED: usize = 256;

/// The class of ordinary objects, instances of a user's classes included.
const OBJECT_CLASS: qjs::JSClassID = 1;

pub fn set_limit(max_output: usize) {
    LIMIT.set(max_output);
}

/// From now on, values are converted as a snippet's are. `to_data` makes plain data of a built-in object.
pub fn convert_with(to_data: rquickjs::Function<'_>) {
    CONVERT.set(Some(to_data.as_raw()));
    std::mem::forget(to_data);
}

fn converts() -> bool {
    CONVERT.get().is_some()
}

enum Refusal {
    Thrown(Error),
    Cannot(String, Path),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Thrown(error)
    }
}

impl From<TooLarge> for Refusal {
    fn from(_: TooLarge) -> Self {
        host::breach(channel::TOO_LARGE)
    }
}

impl Refusal {
    fn inside(mut self, step: impl FnOnce(&mut Path)) -> Self {
        if let Self::Cannot(_, path) = &mut self {
            step(path);
        }
        self
    }
}

type Outcome = std::result::Result<(), Refusal>;

fn cannot<T>(what: impl Into<String>) -> std::result::Result<T, Refusal> {
    Err(Refusal::Cannot(what.into(), Path::default()))
}

/// Where a value stands in its parent, which `toJSON` is told.
#[derive(Clone, Copy)]
enum Key<'a, 'js> {
    Root,
    Index(u32),
    Name(&'a Value<'js>),
}

pub struct Encoder {
    writer: Writer,
    parents: Vec<qjs::JSValue>,
    /// The depth of a message's content, where a `Uint8Array` may stand.
    content_depth: Option<usize>,
    /// If they are wanted, the paths of the properties that were undefined, each from its last key to its first.
    undefined: Option<Vec<Vec<String>>>,
}

impl Encoder {
    pub fn new() -> Self {
        Self { writer: Writer::new(LIMIT.get()), parents: Vec::new(), content_depth: None, undefined: None }
    }

    /// Encodes `value`, which errors call `root`. The roots `message` and
    /// `content` may hold bytes as the content.
    pub fn root(&mut self, ctx: &Ctx<'_>, root: &str, value: &Value<'_>) -> Result<()> {
        self.content_depth = ["content", "message"].iter().position(|&name| name == root);
        match self.value(value, Key::Root) {
            Ok(()) => Ok(()),
            Err(Refusal::Thrown(error)) => Err(error),
            Err(Refusal::Cannot(what, path)) => {
                Err(invalid_output(ctx, &format!("{} is {what}", path.from_root(root))))
            }
        }
    }

    /// Encodes a tool's arguments. If any were undefined, a list of their paths follows, so that a schema can take them
    /// to be absent.
    pub fn arguments(&mut self, ctx: &Ctx<'_>, value: &Value<'_>) -> Result<()> {
        self.undefined = Some(if value.is_undefined() { vec![vec![]] } else { vec![] });
        self.root(ctx, "args", value)?;
        if let Some(paths) = self.undefined.take().filter(|paths| !paths.is_empty()) {
            self.open_list(None);
            for path in paths {
                self.open_list(None);
                if path.iter().rev().try_for_each(|key| self.writer.text(key)).is_err() {
                    host::breach(channel::TOO_LARGE);
                }
                self.close_list();
            }
            self.close_list();
        }
        Ok(())
    }

    pub fn open_list(&mut self, first: Option<&str>) {
        if self.writer.list().and_then(|()| first.map_or(Ok(()), |text| self.writer.text(text))).is_err() {
            host::breach(channel::TOO_LARGE);
        }
    }

    pub fn close_list(&mut self) {
        self.writer.end();
    }

    pub fn send(self, channel: u32) {
        host::output(channel, &self.writer.finish());
    }

    fn value<'js>(&mut self, value: &Value<'js>, key: Key<'_, 'js>) -> Outcome {
        if value.is_string() {
            return self.text(value);
        } else if let Some(int) = value.as_int() {
            return Ok(self.writer.int(int.into())?);
        }
        let Some(object) = value.as_object().filter(|_| !value.is_function()) else {
            return self.primitive(value);
        };
        let to_json: Value = object.get(PredefinedAtom::ToJSON)?;
        let Some(to_json) = to_json.as_function() else {
            return self.container(object);
        };
        let this = rquickjs::function::This(value.clone());
        let replaced: Value = match key {
            Key::Root => to_json.call((this, "")),
            Key::Index(index) => to_json.call((this, index.to_string())),
            Key::Name(name) => to_json.call((this, name.clone())),
        }?;
        match replaced.as_object().filter(|_| !replaced.is_function()) {
            Some(object) => self.container(object),
            // SAFETY: reads the class of a live value.
            None if replaced.is_null() && unsafe { qjs::JS_IsDate(value.as_raw()) } && !converts() => {
                cannot("an invalid Date")
            }
            None => self.primitive(&replaced),
        }
    }

    #[inline]
    fn member<'js>(&mut self, value: &Value<'js>, key: Key<'_, 'js>) -> Outcome {
        let Some(paths) = &mut self.undefined else { return self.value(value, key) };
        let known = paths.len();
        if value.is_undefined() && matches!(key, Key::Name(_)) && known < MAX_UNDEFINED {
            paths.push(vec![]);
        }
        self.value(value, key)?;
        for path in self.undefined.iter_mut().flat_map(|paths| &mut paths[known..]) {
            match key {
                Key::Name(name) => path.push(lossy(name)?),
                Key::Index(index) => path.push(index.to_string()),
                Key::Root => {}
            }
        }
        Ok(())
    }

    fn primitive(&mut self, value: &Value<'_>) -> Outcome {
        match value.type_of() {
            Type::Null | Type::Undefined | Type::Uninitialized => self.writer.null()?,
            Type::Bool => self.writer.bool(value.as_bool() == Some(true))?,
            Type::Int => self.writer.int(value.as_int().unwrap_or_default().into())?,
            Type::Float => self.number(value.as_float().unwrap_or_default())?,
            Type::String => self.text(value)?,
            Type::BigInt => {
                let Coerced::<String>(digits) = value.get()?;
                if digits.trim_start_matches('-').len() > MAX_DIGITS {
                    return cannot(format!("an integer of more than {MAX_DIGITS} digits"));
                }
                self.writer.big(&digits)?;
            }
            _ if converts() => self.writer.null()?,
            Type::Symbol => return cannot("a symbol, which is not data"),
            _ => return cannot("a function, which is not data"),
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> Outcome {
        if !number.is_finite() && converts() {
            Ok(self.writer.null()?)
        } else if number.is_nan() {
            cannot("NaN, which is not a JSON number")
        } else if number.is_infinite() {
            cannot("Infinity, which is not a JSON number")
        } else if number.fract() == 0.0 && number.abs() <= MAX_EXACT as f64 {
            Ok(self.writer.int(number as i64)?)
        } else {
            Ok(self.writer.float(number)?)
        }
    }

    fn text(&mut self, string: &Value<'_>) -> Outcome {
        Ok(with_bytes(string, |bytes| self.writer.text(&well_formed(bytes)))??)
    }

    fn container(&mut self, object: &Object<'_>) -> Outcome {
        let envelope = self.content_depth.unwrap_or(0);
        if self.parents.len() >= MAX_DEPTH + envelope {
            return cannot(format!("nested more than {MAX_DEPTH} deep"));
        }
        if self.parents.contains(&object.as_raw()) {
            return cannot("a circular reference");
        }
        let Some(plain) = is_plain(object) else { return self.exotic(object) };
        self.parents.push(object.as_raw());
        if plain {
            self.map(object)?
        } else {
            self.list(object)?
        }
        self.parents.pop();
        self.writer.end();
        Ok(())
    }

    fn list(&mut self, array: &Object<'_>) -> Outcome {
        self.writer.list()?;
        for index in 0..array.get::<_, u32>(PredefinedAtom::Length)? {
            self.member(&array.get(index)?, Key::Index(index))
                .map_err(|refusal| refusal.inside(|path| path.in_index(index as usize)))?;
        }
        Ok(())
    }

    fn map(&mut self, object: &Object<'_>) -> Outcome {
        self.writer.map()?;
        let ctx = object.ctx();
        let (context, mut keys, mut count) = (ctx.as_raw().as_ptr(), std::ptr::null_mut(), 0);
        let flags = (qjs::JS_GPN_STRING_MASK | qjs::JS_GPN_ENUM_ONLY) as _;
        // SAFETY: QuickJS gives `count` keys, which live until they are freed here.
        // Each string and value that it gives is ours, and goes into a `Value`.
        unsafe {
            if qjs::JS_GetOwnPropertyNames(context, &mut keys, &mut count, object.as_raw(), flags) < 0 {
                return Err(Error::Exception.into());
            }
            let outcome = (0..count as usize).try_for_each(|index| {
                let key = (*keys.add(index)).atom;
                let name = Value::from_raw(ctx.clone(), qjs::JS_AtomToString(context, key));
                let item = Value::from_raw(ctx.clone(), qjs::JS_GetProperty(context, object.as_raw(), key));
                if qjs::JS_IsException(item.as_raw()) {
                    return Err(Error::Exception.into());
                }
                if converts() && (item.is_undefined() || item.is_function() || item.is_symbol()) {
                    return Ok(());
                }
                let written = self.text(&name).and_then(|()| self.member(&item, Key::Name(&name)));
                written.map_err(|refusal| refusal.inside(|path| path.in_key(&lossy(&name).unwrap_or_default())))
            });
            qjs::JS_FreePropertyEnum(context, keys, count);
            outcome
        }
    }

    fn exotic(&mut self, object: &Object<'_>) -> Outcome {
        if self.content_depth == Some(self.parents.len())
            && let Some(bytes) = object.as_typed_array::<u8>().and_then(|array| array.as_bytes())
        {
            return Ok(self.writer.bytes(bytes)?);
        }
        if let Some(to_data) = CONVERT.get() {
            let (ctx, raw) = (object.ctx().clone(), object.ctx().as_raw().as_ptr());
            // SAFETY: `convert_with` keeps the function alive, and the duplicate goes into a `Value`.
            let to_data: rquickjs::Function = unsafe { Value::from_raw(ctx, qjs::JS_DupValue(raw, to_data)) }.get()?;
            let data: Value = to_data.call((object.clone(),))?;
            if !data.is_undefined() {
                self.parents.push(object.as_raw());
                self.value(&data, Key::Root)?;
                self.parents.pop();
                return Ok(());
            }
        }
        let constructor: Option<Object> = object.get(PredefinedAtom::Constructor)?;
        let name = constructor.and_then(|constructor| constructor.get::<_, String>(PredefinedAtom::Name).ok());
        // Generators and iterators have a tag, and no constructor of their own.
        let tag = object.get::<_, String>(PredefinedAtom::SymbolToStringTag).ok();
        let name = name.filter(|name| !["", "Object", "Iterator"].contains(&name.as_str())).or(tag);
        let name = name.as_deref().unwrap_or("built-in object");
        let advice = match name {
            "Map" => "use Object.fromEntries(map)",
            "Promise" => "await it",
            "AsyncGenerator" => "collect its values with await Array.fromAsync(generator)",
            _ if name == "Generator" || name.contains("Iterator") => "collect its values with [...iterator]",
            _ if object.is_error() => "use its message",
            _ => "make a plain object, an array or a string of it",
        };
        let article = if name.starts_with(['A', 'E', 'I', 'O']) { "an" } else { "a" };
        cannot(format!("{article} {name}, which is not JSON data; {advice}"))
    }
}

/// `Some(true)` for an ordinary object and `Some(false)` for an array, behind proxies or not.
fn is_plain(value: &Value<'_>) -> Option<bool> {
    // SAFETY: reads the class of a live value.
    if unsafe { qjs::JS_GetClassID(value.as_raw()) } == OBJECT_CLASS {
        Some(true)
    } else if value.is_array() {
        Some(false)
    } else {
        is_plain(value.as_proxy()?.target().ok()?.as_value())
    }
}

/// Lends the value's string form as UTF-8, in which half of a surrogate pair is
/// left as the invalid three bytes that it encodes to.
pub fn with_bytes<T>(value: &Value<'_>, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
    let raw = value.ctx().as_raw().as_ptr();
    let mut length = 0;
    // SAFETY: QuickJS gives `length` bytes that live until they are freed here.
    unsafe {
        let bytes = qjs::JS_ToCStringLen2(raw, &mut length, value.as_raw(), false);
        if bytes.is_null() {
            return Err(Error::Exception);
        }
        let result = read(std::slice::from_raw_parts(bytes.cast(), length as usize));
        qjs::JS_FreeCString(raw, bytes);
        Ok(result)
    }
}

pub fn lossy(value: &Value<'_>) -> Result<String> {
    with_bytes(value, |bytes| well_formed(bytes).into_owned())
}

/// Puts one U+FFFD in the place of each half of a surrogate pair, as `toWellFormed` does.
pub fn well_formed(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        // Each of a half's three bytes is a chunk of its own, and this is the first.
        if chunk.invalid() == [0xED] {
            text.push(char::REPLACEMENT_CHARACTER);
        }
    }
    text.into()
}

/// Throws a `TypeError` that ends the call as `invalid_output` if nothing catches it.
pub fn invalid_output(ctx: &Ctx<'_>, message: &str) -> Error {
    Exception::throw_type(ctx, "");
    let error = ctx.catch();
    if let Some(object) = error.as_object() {
        let _ = object.set("message", message);
        let _ = object.set("code", "invalid_output");
    }
    ctx.throw(error)
}
