//! Between the wire and JSON text, which scripts read and write.

use caxton_wire::{Item, MAX_DEPTH, MAX_DIGITS, Malformed, Reader, TooLarge, Writer};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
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

/// The error says what is wrong, and where.
pub fn to_wire(json: &[u8]) -> Result<Vec<u8>, String> {
    parse(json, 2)
}

/// With room for two levels of ours around a user's value.
pub fn envelope_to_wire(json: &[u8]) -> Result<Vec<u8>, String> {
    parse(json, 0)
}

pub fn is_one_value(wire: &[u8]) -> bool {
    let mut reader = Reader::new(wire);
    reader.item().and_then(|item| write(item, &mut reader, &mut Vec::new())).is_ok() && reader.position() == wire.len()
}

fn parse(json: &[u8], depth: usize) -> Result<Vec<u8>, String> {
    let mut writer = Writer::new(usize::MAX);
    // Checked once, and not string by string.
    let text = str::from_utf8(json).map_err(|error| format!("invalid UTF-8 at byte {}", error.valid_up_to()))?;
    let mut parser = serde_json::Deserializer::from_str(text);
    // `Copier` has a limit of its own.
    parser.disable_recursion_limit();
    let copied = Copier { writer: &mut writer, depth }.deserialize(&mut parser);
    copied.and_then(|()| parser.end()).map_err(|error| error.to_string())?;
    Ok(writer.finish())
}

/// How serde_json hands over a number that is not a 64-bit integer: as a map with this one key.
const NUMBER: &str = "$serde_json::private::Number";

/// Borrowed from the text, unless it has an escape.
#[derive(serde::Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Copier<'a> {
    writer: &'a mut Writer,
    depth: usize,
}

fn written<E: Error>(result: Result<(), TooLarge>) -> Result<(), E> {
    result.map_err(|_| E::custom("too large"))
}

impl Copier<'_> {
    fn inner(&mut self) -> Copier<'_> {
        Copier { writer: self.writer, depth: self.depth + 1 }
    }

    fn open<E: Error>(&mut self, container: fn(&mut Writer) -> Result<(), TooLarge>) -> Result<(), E> {
        if self.depth >= MAX_DEPTH + 2 {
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
        let mut key = map.next_key::<Key>()?.map(|key| key.0);
        if key.as_deref() == Some(NUMBER) {
            return self.number(&map.next_value::<String>()?);
        }
        self.open(Writer::map)?;
        while let Some(name) = key {
            written(self.writer.text(&name))?;
            map.next_value_seed(self.inner())?;
            key = map.next_key::<Key>()?.map(|key| key.0);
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
    fn says_where_the_text_is_wrong() {
        assert!(to_wire(b"[1] x").unwrap_err().contains("column 5"));
        assert!(to_wire(b"1e999").unwrap_err().contains("out of range"));
    }
}
