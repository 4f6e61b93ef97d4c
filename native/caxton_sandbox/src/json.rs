//! Between the wire and JSON text, which scripts read and write.

use caxton_wire::{Item, MAX_DEPTH, MAX_DIGITS, MAX_WIRE_DEPTH, Malformed, Reader, TooLarge, Writer};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use std::{borrow::Cow, fmt};

pub fn from_wire(wire: &[u8]) -> Result<Vec<u8>, Malformed> {
    let mut reader = Reader::new(wire);
    let mut json = Vec::with_capacity(wire.len() * 3 / 2);
    write(reader.item()?, &mut reader, &mut json)?;
    Ok(json)
}

pub fn write(item: Item<'_>, reader: &mut Reader<'_>, json: &mut Vec<u8>) -> Result<(), Malformed> {
    // Writing to a `Vec` cannot fail.
    match item {
        Item::Null => json.extend(b"null"),
        Item::Bool(bool) => drop(serde_json::to_writer(json, &bool)),
        Item::Int(int) => drop(serde_json::to_writer(json, &int)),
        Item::Big(digits) => json.extend(digits.bytes()),
        Item::Float(float) => drop(serde_json::to_writer(json, &float)),
        Item::Text(text)
            if text.len() < 64 && text.bytes().all(|byte| byte >= b' ' && byte != b'"' && byte != b'\\') =>
        {
            json.push(b'"');
            json.extend_from_slice(text.as_bytes());
            json.push(b'"');
        }
        Item::Text(text) => drop(serde_json::to_writer(json, text)),
        Item::List => {
            json.push(b'[');
            while let Some(item) = reader.element()? {
                write(item, reader, json)?;
                json.push(b',');
            }
            close(json, b']');
        }
        Item::Map => {
            json.push(b'{');
            while let Some(key) = reader.key()? {
                write(Item::Text(key), reader, json)?;
                json.push(b':');
                write(reader.item()?, reader, json)?;
                json.push(b',');
            }
            close(json, b'}');
        }
        Item::Bytes(bytes) => drop(serde_json::to_writer(json, bytes)),
        Item::End => return Err(Malformed),
    }
    Ok(())
}

fn close(json: &mut Vec<u8>, bracket: u8) {
    json.pop_if(|last| *last == b',');
    json.push(bracket);
}

/// Parses one value of a user's. The error says what is wrong, and where.
pub fn to_wire(json: &[u8]) -> Result<Vec<u8>, String> {
    parse(json, MAX_DEPTH)
}

/// Parses a request of the agent ABI, which has up to two levels of its own around a user's value.
pub fn request_to_wire(json: &[u8]) -> Result<Vec<u8>, String> {
    parse(json, MAX_DEPTH + 2)
}

/// Parses a document that may wrap users' values, such as an API body. It accepts all that [`from_wire`] can write.
pub fn document_to_wire(json: &[u8]) -> Result<Vec<u8>, String> {
    parse(json, MAX_WIRE_DEPTH)
}

/// Parses a document into a tree. serde_json's own parser would take a map with the key [`NUMBER`] for a number.
pub fn to_value(json: &[u8]) -> Result<Value, String> {
    let wire = document_to_wire(json)?;
    let mut reader = Reader::new(&wire);
    reader.item().and_then(|item| tree(item, &mut reader)).map_err(|Malformed| "it is not JSON data".into())
}

fn tree(item: Item<'_>, reader: &mut Reader<'_>) -> Result<Value, Malformed> {
    Ok(match item {
        Item::Null => Value::Null,
        Item::Bool(bool) => bool.into(),
        Item::Int(int) => int.into(),
        Item::Big(digits) => Value::Number(digits.parse().map_err(|_| Malformed)?),
        Item::Float(float) => float.into(),
        Item::Text(text) => text.into(),
        Item::List => {
            let mut elements = Vec::new();
            while let Some(item) = reader.element()? {
                elements.push(tree(item, reader)?);
            }
            elements.into()
        }
        Item::Map => {
            let mut entries = Map::new();
            while let Some(key) = reader.key()? {
                entries.insert(key.into(), tree(reader.item()?, reader)?);
            }
            entries.into()
        }
        Item::Bytes(_) | Item::End => return Err(Malformed),
    })
}

pub fn is_one_value(wire: &[u8]) -> bool {
    let mut reader = Reader::new(wire);
    reader.item().and_then(|item| write(item, &mut reader, &mut Vec::new())).is_ok() && reader.position() == wire.len()
}

fn parse(json: &[u8], levels: usize) -> Result<Vec<u8>, String> {
    let mut writer = Writer::new(usize::MAX);
    // UTF-8 is checked once for the whole text, which is faster than for each string.
    let text = str::from_utf8(json).map_err(|error| format!("invalid UTF-8 at byte {}", error.valid_up_to()))?;
    let mut parser = serde_json::Deserializer::from_str(text);
    // `Copier` has a limit of its own.
    parser.disable_recursion_limit();
    let copied = Copier { text, writer: &mut writer, levels }.deserialize(&mut parser);
    copied.and_then(|()| parser.end()).map_err(|error| error.to_string())?;
    Ok(writer.finish())
}

/// How serde_json hands over a number that is not a 64-bit integer: as a map with this one key.
const NUMBER: &str = "$serde_json::private::Number";

/// Borrowed from the text, unless it has an escape.
#[derive(serde::Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Writes to the wire what the parser reads.
struct Copier<'a> {
    /// The whole JSON text.
    text: &'a str,
    writer: &'a mut Writer,
    /// How many more lists or maps may be opened.
    levels: usize,
}

fn written<E: Error>(result: Result<(), TooLarge>) -> Result<(), E> {
    result.map_err(|_| E::custom("too large"))
}

impl Copier<'_> {
    fn inner(&mut self) -> Copier<'_> {
        Copier { text: self.text, writer: self.writer, levels: self.levels - 1 }
    }

    /// Whether serde_json made up this key to mark a number. The text may have the same key as data, but then the key
    /// is borrowed from the text, or is owned because it has an escape.
    fn marks_number(&self, Key(key): &Key<'_>) -> bool {
        matches!(key, Cow::Borrowed(NUMBER)) && !self.text.as_bytes().as_ptr_range().contains(&key.as_ptr())
    }

    fn open<E: Error>(&mut self, container: fn(&mut Writer) -> Result<(), TooLarge>) -> Result<(), E> {
        if self.levels == 0 {
            return Err(E::custom(format_args!("nested more than {MAX_DEPTH} deep")));
        }
        written(container(self.writer))
    }

    fn number<E: Error>(self, text: &str) -> Result<(), E> {
        let digits = text.strip_prefix('-').unwrap_or(text);
        if (1..=MAX_DIGITS).contains(&digits.len()) && digits.bytes().all(|digit| digit.is_ascii_digit()) {
            return written(self.writer.big(text));
        }
        match text.parse::<f64>() {
            Ok(float) if float.is_finite() => written(self.writer.float(float)),
            _ => Err(E::custom("number out of range")),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Copier<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Copier<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        written(self.writer.null())
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        written(self.writer.bool(value))
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        written(self.writer.int(value))
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        written(match i64::try_from(value) {
            Ok(small) => self.writer.int(small),
            Err(_) => self.writer.big(&value.to_string()),
        })
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        written(self.writer.text(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        self.open(Writer::list)?;
        while list.next_element_seed(self.inner())?.is_some() {}
        self.writer.end();
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        let mut key = map.next_key::<Key>()?;
        if key.as_ref().is_some_and(|key| self.marks_number(key)) {
            return self.number(&map.next_value::<String>()?);
        }
        self.open(Writer::map)?;
        while let Some(Key(name)) = key {
            written(self.writer.text(&name))?;
            map.next_value_seed(self.inner())?;
            key = map.next_key()?;
        }
        self.writer.end();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trips_exactly() {
        let json =
            r#"{"a":[1,-2,0.1,18446744073709551615,-123456789012345678901234567890],"":{},"é\n":[[],null,true,","]}"#;
        assert_eq!(from_wire(&to_wire(json.as_bytes()).unwrap()).unwrap(), json.as_bytes());
    }

    #[test]
    fn nests_to_the_limit_and_no_further() {
        let nested = |depth| format!("{}0.5{}", "[".repeat(depth), "]".repeat(depth));
        assert!(to_wire(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert!(to_wire(nested(MAX_DEPTH + 1).as_bytes()).unwrap_err().contains("nested more than 256"));
        assert!(to_wire(&vec![b'['; 1_000_000]).is_err());
    }

    #[test]
    fn a_document_may_nest_as_deep_as_the_wire() {
        let nested = |depth| format!("{}0.5{}", "[".repeat(depth), "]".repeat(depth)).into_bytes();
        let deepest = nested(MAX_WIRE_DEPTH);
        assert_eq!(from_wire(&document_to_wire(&deepest).unwrap()).unwrap(), deepest);
        assert!(document_to_wire(&nested(MAX_WIRE_DEPTH + 1)).is_err());
    }

    #[test]
    fn the_private_keys_of_serde_json_are_data() {
        for key in [NUMBER, "$serde_json::private::RawValue"] {
            for value in [r#""5""#, r#""x""#, "0.5", "[]", r#""5","z":1"#] {
                let json = format!(r#"{{"{key}":{value}}}"#);
                for text in [&json, &json.replace('$', r"\u0024")] {
                    assert_eq!(from_wire(&to_wire(text.as_bytes()).unwrap()).unwrap(), json.as_bytes());
                    assert_eq!(to_value(text.as_bytes()).unwrap().to_string(), json);
                }
            }
        }
    }

    #[test]
    fn a_tree_has_the_numbers_that_serde_json_reads() {
        let json = from_wire(&to_wire(b"[1,-0.0,2.0,1e21,1.5e-9,123456789012345678901234567890]").unwrap()).unwrap();
        assert_eq!(to_value(&json).unwrap(), serde_json::from_slice::<Value>(&json).unwrap());
    }

    #[test]
    fn says_where_the_text_is_wrong() {
        assert!(to_wire(b"[1] x").unwrap_err().contains("column 5"));
        assert!(to_wire(b"1e999").unwrap_err().contains("out of range"));
    }
}
