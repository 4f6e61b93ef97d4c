//! JSON Schema, by the `jsonschema` crate. Most schemas come from the host app, and
//! the values that they check come from anyone. Both are on the wire.

use caxton_wire::{Item, Malformed, Reader};
use jsonschema::{PatternOptions, Retrieve, Uri, Validator};
use serde::de::IgnoredAny;
use serde_json::{Map, Value};
use std::{error::Error, panic::AssertUnwindSafe};

/// The validator recurses, and a dirty scheduler's own stack is small.
const STACK: usize = 32 << 20;
/// The bytes of a guest's compiled pattern.
const MAX_PATTERN: usize = 256 << 10;
const MAX_MESSAGE: usize = 300;

pub struct Schema(AssertUnwindSafe<Validator>);

/// A `$ref` may name another schema of the same set, and nothing else.
struct Siblings(Value);

impl Retrieve for Siblings {
    fn retrieve(&self, uri: &Uri<String>) -> Result<Value, Box<dyn Error + Send + Sync>> {
        let sibling = uri.as_str().strip_prefix("json-schema:///").and_then(|name| self.0.get(name));
        Ok(sibling.ok_or("it is not in this set, and schemas are never fetched")?.clone())
    }
}

impl Schema {
    pub fn new(schema: &[u8], siblings: &[u8]) -> Result<Self, String> {
        stacker::grow(STACK, || {
            let options = jsonschema::options()
                .with_retriever(Siblings(read(siblings)?))
                .with_pattern_options(PatternOptions::fancy_regex().backtrack_limit(100_000))
                .with_content_media_type("application/json", is_json)
                .should_validate_formats(true);
            options.build(&read(schema)?).map(AssertUnwindSafe).map(Self).map_err(|error| error.to_string())
        })
    }

    /// For a schema that a guest wrote, and that `Caxton.Schema.Guest` has simplified. Its patterns must be small, and
    /// match in linear time.
    pub fn of_guest(schema: &[u8]) -> Result<Self, String> {
        stacker::grow(STACK, || {
            let options = jsonschema::options()
                .with_retriever(Siblings(Value::Null))
                .with_pattern_options(PatternOptions::regex().size_limit(MAX_PATTERN).dfa_size_limit(MAX_PATTERN))
                .should_validate_formats(true);
            options.build(&read(schema)?).map(AssertUnwindSafe).map(Self).map_err(|error| error.to_string())
        })
    }

    /// The first fault, as a JSON Pointer and a message that leaves the value out.
    pub fn violation(&self, value: &[u8]) -> Option<(String, String)> {
        let (path, message) = stacker::grow(STACK, || match read(value) {
            Ok(value) => {
                let error = self.0.validate(&value).err()?;
                Some((error.instance_path().to_string(), error.masked_with("it").to_string()))
            }
            Err(message) => Some((String::new(), message)),
        })?;
        let shorten = |text: String| text.chars().take(MAX_MESSAGE).collect();
        Some((shorten(path), shorten(message)))
    }
}

/// The validator's own check builds a `Value`, which refuses deep nesting and maps with serde_json's private key.
fn is_json(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

fn read(wire: &[u8]) -> Result<Value, String> {
    let mut reader = Reader::new(wire);
    reader.item().and_then(|item| value(item, &mut reader)).map_err(|_| "it is not JSON data".into())
}

fn value(item: Item<'_>, reader: &mut Reader<'_>) -> Result<Value, Malformed> {
    Ok(match item {
        Item::Null => Value::Null,
        Item::Bool(bool) => bool.into(),
        Item::Int(int) => int.into(),
        // The validator takes every number to fit a float.
        Item::Big(digits) => digits
            .parse::<u64>()
            .map_or_else(|_| digits.parse::<f64>().unwrap_or_default().clamp(f64::MIN, f64::MAX).into(), Value::from),
        Item::Float(float) => float.into(),
        Item::Text(text) => text.into(),
        Item::List => {
            let mut items = Vec::new();
            while let Some(item) = reader.element()? {
                items.push(value(item, reader)?);
            }
            items.into()
        }
        Item::Map => {
            let mut entries = Map::new();
            while let Some(key) = reader.key()? {
                entries.insert(key.into(), value(reader.item()?, reader)?);
            }
            entries.into()
        }
        Item::Bytes(_) | Item::End => return Err(Malformed),
    })
}
