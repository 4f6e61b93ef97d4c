//! `Intl.Segmenter`. The engine sends a long text in pieces.

use crate::{
    locales::{Defaults, Resolved},
    request::Settings,
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use icu::segmenter::{GraphemeClusterSegmenter, SentenceSegmenter, WordSegmenter};

/// The most UTF-16 units in a piece, and so about the most in a segment.
const MAX_PIECE: usize = 8192;

pub struct Segmenter {
    granularity: &'static str,
    options: Entries,
}

impl Segmenter {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let locale = Resolved::new(settings, defaults)?.tag();
        let granularity = settings.choice("granularity", &["grapheme", "word", "sentence"])?;
        Ok(Self { granularity, options: entries!["locale" => locale, "granularity" => granularity] })
    }

    /// Returns where each segment ends, in UTF-16 units. The end of a word is negated.
    fn ends(&self, text: &str) -> Result<Value> {
        let units: Vec<u16> = text.encode_utf16().take(MAX_PIECE + 1).collect();
        if units.len() > MAX_PIECE {
            return Err(Error::range(format!("a {} is longer than {MAX_PIECE} characters", self.granularity)));
        }
        let end = |position: usize| position as i64;
        Ok(match self.granularity {
            "grapheme" => GraphemeClusterSegmenter::new().segment_utf16(&units).skip(1).map(end).collect(),
            "sentence" => SentenceSegmenter::new(Default::default()).segment_utf16(&units).skip(1).map(end).collect(),
            _ => {
                let ends: Vec<usize> =
                    WordSegmenter::new_dictionary(Default::default()).segment_utf16(&units).collect();
                let is_word = |units: &[u16]| {
                    char::decode_utf16(units.iter().copied()).any(|unit| unit.is_ok_and(char::is_alphanumeric))
                };
                ends.windows(2).map(|at| end(at[1]) * if is_word(&units[at[0]..at[1]]) { -1 } else { 1 }).collect()
            }
        })
    }
}

impl Service for Segmenter {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            ("ends", [Item::Text(text)]) => self.ends(text),
            _ => Err(Error::malformed()),
        }
    }
}
