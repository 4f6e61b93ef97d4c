use minicbor::{Encoder, data::Tag};

/// The value outgrew the writer's limit.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge;

type Written = Result<(), TooLarge>;

/// Encodes one value, and stops before it passes a limit.
///
/// The limit is on the length that the value would have as JSON, with no
/// escapes and nine bytes a float. That is the size which users can predict.
pub struct Writer {
    encoder: Encoder<Vec<u8>>,
    room: usize,
    separate: bool,
}

// Writing to a `Vec` cannot fail, so the encoder's results are dropped.
impl Writer {
    pub fn new(limit: usize) -> Self {
        Self { encoder: Encoder::new(Vec::with_capacity(512)), room: limit, separate: false }
    }

    pub fn finish(self) -> Vec<u8> {
        self.encoder.into_writer()
    }

    /// How much of the limit is left.
    pub fn room(&self) -> usize {
        self.room
    }

    pub fn null(&mut self) -> Written {
        let _ = self.spend(4)?.null();
        Ok(())
    }

    pub fn bool(&mut self, value: bool) -> Written {
        let _ = self.spend(if value { 4 } else { 5 })?.bool(value);
        Ok(())
    }

    pub fn int(&mut self, value: i64) -> Written {
        let digits = value.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1;
        let _ = self.spend(digits + usize::from(value < 0))?.i64(value);
        Ok(())
    }

    /// An integer of any size, as decimal digits with an optional minus sign.
    pub fn big(&mut self, digits: &str) -> Written {
        if let Ok(small) = digits.parse() {
            return self.int(small);
        }
        let encoder = self.spend(digits.len())?;
        let _ = encoder.tag(Tag::new(crate::BIG_TAG));
        let _ = encoder.str(digits);
        Ok(())
    }

    pub fn float(&mut self, value: f64) -> Written {
        let _ = self.spend(9)?.f64(value);
        Ok(())
    }

    #[inline]
    pub fn text(&mut self, value: &str) -> Written {
        let encoder = self.spend(value.len() + 2)?;
        // Short text is most of what is written, and its head is one byte.
        if let short @ 0..24 = value.len() {
            encoder.writer_mut().push(0x60 + short as u8);
            encoder.writer_mut().extend_from_slice(value.as_bytes());
        } else {
            let _ = encoder.str(value);
        }
        Ok(())
    }

    pub fn bytes(&mut self, value: &[u8]) -> Written {
        let _ = self.spend(value.len() + 2)?.bytes(value);
        Ok(())
    }

    pub fn list(&mut self) -> Written {
        let _ = self.spend(2)?.begin_array();
        self.separate = false;
        Ok(())
    }

    pub fn map(&mut self) -> Written {
        let _ = self.spend(2)?.begin_map();
        self.separate = false;
        Ok(())
    }

    /// Closes the innermost list or map.
    pub fn end(&mut self) {
        let _ = self.encoder.end();
        self.separate = true;
    }

    #[inline]
    fn spend(&mut self, size: usize) -> Result<&mut Encoder<Vec<u8>>, TooLarge> {
        let size = size + usize::from(self.separate);
        self.room = self.room.checked_sub(size).ok_or(TooLarge)?;
        self.separate = true;
        Ok(&mut self.encoder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(limit: usize) -> Result<Vec<u8>, TooLarge> {
        let mut writer = Writer::new(limit);
        writer.map()?;
        writer.text("a")?;
        writer.list()?;
        writer.int(-10)?;
        writer.null()?;
        writer.list()?;
        writer.end();
        writer.bool(false)?;
        writer.end();
        writer.end();
        Ok(writer.finish())
    }

    #[test]
    fn the_limit_is_the_length_as_json() {
        let length = r#"{"a":[-10,null,[],false]}"#.len();
        assert!(sample(length).is_ok());
        assert_eq!(sample(length - 1), Err(TooLarge));
    }
}
