use minicbor::{Decoder, data::Type};

/// The bytes are not a value that a [`crate::Writer`] wrote.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

impl From<minicbor::decode::Error> for Malformed {
    fn from(_: minicbor::decode::Error) -> Self {
        Self
    }
}

#[derive(Debug, PartialEq)]
pub enum Item<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// Decimal digits, with an optional minus sign.
    Big(&'a str),
    /// Always finite.
    Float(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
    List,
    Map,
    End,
}

/// Reads the items of a value in order. It trusts nothing about its bytes, and
/// bounds their nesting, so a caller may recurse on each `List` and `Map`.
pub struct Reader<'a> {
    decoder: Decoder<'a>,
    depth: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { decoder: Decoder::new(bytes), depth: 0 }
    }

    #[inline]
    pub fn item(&mut self) -> Result<Item<'a>, Malformed> {
        // Most items are these, and the general decoder takes several times as long over them.
        let start = self.decoder.position();
        let (length, item) = match self.decoder.input().get(start..).unwrap_or_default() {
            [small @ 0..24, ..] => (1, Item::Int((*small).into())),
            [0xf6, ..] => (1, Item::Null),
            [head @ 0x60..0x78, rest @ ..] => {
                let bytes = rest.get(..usize::from(head - 0x60)).ok_or(Malformed)?;
                (1 + bytes.len(), Item::Text(text(bytes)?))
            }
            _ => return self.any_item(),
        };
        self.decoder.set_position(start + length);
        Ok(item)
    }

    fn any_item(&mut self) -> Result<Item<'a>, Malformed> {
        let decoder = &mut self.decoder;
        Ok(match decoder.datatype()? {
            Type::String => Item::Text(decoder.str()?),
            Type::Bytes => Item::Bytes(decoder.bytes()?),
            Type::Bool => Item::Bool(decoder.bool()?),
            Type::Null => decoder.null().map(|()| Item::Null)?,
            Type::F64 => Item::Float(Some(decoder.f64()?).filter(|x| x.is_finite()).ok_or(Malformed)?),
            Type::Tag => self.big()?,
            Type::ArrayIndef => self.step(self.depth.checked_add(1), Item::List)?,
            Type::MapIndef => self.step(self.depth.checked_add(1), Item::Map)?,
            Type::Break => self.step(self.depth.checked_sub(1), Item::End)?,
            _ => Item::Int(decoder.i64()?),
        })
    }

    /// How many bytes have been read.
    pub fn position(&self) -> usize {
        self.decoder.position()
    }

    /// The next item of a list, or `None` at its end.
    #[inline]
    pub fn element(&mut self) -> Result<Option<Item<'a>>, Malformed> {
        Ok(Some(self.item()?).filter(|item| !matches!(item, Item::End)))
    }

    /// The next key of a map, or `None` at its end.
    #[inline]
    pub fn key(&mut self) -> Result<Option<&'a str>, Malformed> {
        match self.item()? {
            Item::Text(key) => Ok(Some(key)),
            Item::End => Ok(None),
            _ => Err(Malformed),
        }
    }

    fn big(&mut self) -> Result<Item<'a>, Malformed> {
        let (tag, text) = (self.decoder.tag()?, self.decoder.str()?);
        let digits = text.strip_prefix('-').unwrap_or(text);
        let valid = tag.as_u64() == crate::BIG_TAG
            && (1..=crate::MAX_DIGITS).contains(&digits.len())
            && digits.bytes().all(|digit| digit.is_ascii_digit());
        valid.then_some(Item::Big(text)).ok_or(Malformed)
    }

    fn step(&mut self, depth: Option<usize>, item: Item<'a>) -> Result<Item<'a>, Malformed> {
        self.depth = depth.filter(|&depth| depth <= crate::MAX_WIRE_DEPTH).ok_or(Malformed)?;
        self.decoder.set_position(self.decoder.position() + 1);
        Ok(item)
    }
}

#[inline]
fn text(bytes: &[u8]) -> Result<&str, Malformed> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8.
        Ok(unsafe { str::from_utf8_unchecked(bytes) })
    } else {
        str::from_utf8(bytes).map_err(|_| Malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Writer;

    #[test]
    fn reads_what_was_written() {
        let mut writer = Writer::new(usize::MAX);
        writer.list().unwrap();
        writer.int(i64::MIN).unwrap();
        writer.big("12").unwrap();
        writer.big("-99999999999999999999").unwrap();
        writer.float(0.1).unwrap();
        writer.text("é").unwrap();
        writer.end();

        let bytes = writer.finish();
        let mut reader = Reader::new(&bytes);
        let items: Vec<_> = std::iter::from_fn(|| reader.item().ok()).collect();
        let expected = [
            Item::List,
            Item::Int(i64::MIN),
            Item::Int(12),
            Item::Big("-99999999999999999999"),
            Item::Float(0.1),
            Item::Text("é"),
            Item::End,
        ];
        assert_eq!(items, expected);
    }

    #[test]
    fn refuses_nesting_past_the_limit() {
        let bytes = vec![0x9f; 100_000];
        let mut reader = Reader::new(&bytes);
        let read = std::iter::from_fn(|| reader.item().ok()).count();
        assert_eq!(read, crate::MAX_WIRE_DEPTH);
    }

    #[test]
    fn refuses_what_no_writer_makes() {
        let not_a_number = [0xfb, 0x7f, 0xf8, 0, 0, 0, 0, 0, 0];
        let cases: [&[u8]; 5] = [&[], &[0xff], &[0x62, 0xff, 0xfe], &[0x81, 0], &not_a_number];
        for bytes in cases {
            assert_eq!(Reader::new(bytes).item(), Err(Malformed), "{bytes:?}");
        }
    }
}
