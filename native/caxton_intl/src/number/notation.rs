//! Scales a number and writes its digits: in full, as 1.2E6, or as 1.2M.

use super::symbols::Symbols;
use crate::{data, digits::Digits, parts::Parts, value::Result};
use fixed_decimal::Decimal;
use icu::{
    decimal::provider::{Baked, CompactPatterns, DecimalCompactLongV1, DecimalCompactShortV1},
    locale::Locale,
    plurals::PluralRules,
};
use icu_pattern::{PatternItem, SinglePlaceholder, SinglePlaceholderPattern};
use icu_provider::{DataPayload, marker::ErasedMarker};

pub const NOTATIONS: &[&str] = &["standard", "scientific", "engineering", "compact"];

pub enum Notation {
    Standard,
    /// The exponent is a multiple of this.
    Exponential(i16),
    Compact(DataPayload<ErasedMarker<CompactPatterns<'static, SinglePlaceholder>>>),
}

/// A number that has been rounded, as a significand and a power of ten.
pub struct Scaled {
    pub significand: Decimal,
    exponent: i16,
}

impl Scaled {
    pub fn value(&self) -> Decimal {
        let mut value = self.significand.clone();
        value.absolute.multiply_pow10(self.exponent);
        value
    }
}

impl Notation {
    pub fn new(name: &str, compact_display: &str, locale: &Locale) -> Result<Self> {
        Ok(match (name, compact_display) {
            ("scientific", _) => Self::Exponential(1),
            ("engineering", _) => Self::Exponential(3),
            ("compact", "long") => Self::Compact(data::load::<DecimalCompactLongV1>(&Baked, locale, "")?.cast()),
            ("compact", _) => Self::Compact(data::load::<DecimalCompactShortV1>(&Baked, locale, "")?.cast()),
            _ => Self::Standard,
        })
    }

    pub fn scale(&self, number: &Decimal, digits: &Digits) -> Scaled {
        let scale_as = |magnitude: i16| {
            let (mut significand, exponent) = (number.clone(), self.exponent(magnitude));
            significand.absolute.multiply_pow10(-exponent);
            Scaled { significand: digits.round(&significand), exponent }
        };
        let magnitude = number.nonzero_magnitude_start();
        let scaled = scale_as(magnitude);
        // Rounding can carry into the next power of ten, as from 999.9K to 1M.
        let carried = scaled.significand.nonzero_magnitude_start() + scaled.exponent > magnitude;
        if carried && self.exponent(magnitude + 1) != scaled.exponent { scale_as(magnitude + 1) } else { scaled }
    }

    fn exponent(&self, magnitude: i16) -> i16 {
        match self {
            Self::Standard => 0,
            Self::Exponential(step) => magnitude.div_euclid(*step) * step,
            // Each entry has the magnitude from which it holds, and how many of its digits exceed one.
            Self::Compact(patterns) => {
                let entry = patterns.get().0.iter().take_while(|entry| i16::from(entry.sized) <= magnitude).last();
                entry.map_or(0, |entry| i16::from(entry.sized) - i16::from(entry.variable.get_default().0.get()))
            }
        }
    }

    pub fn write(&self, scaled: &Scaled, symbols: &Symbols, rules: &PluralRules) -> Parts {
        let mut parts = symbols.unsigned(&scaled.significand);
        match self {
            Self::Standard => {}
            Self::Exponential(_) => {
                let exponent = Decimal::from(scaled.exponent);
                parts.push("exponentSeparator", "E");
                parts.push("exponentMinusSign", &symbols.sign(exponent.sign).text());
                parts.push("exponentInteger", &symbols.unsigned(&exponent).text());
            }
            Self::Compact(patterns) => {
                let magnitude = scaled.significand.nonzero_magnitude_start() + scaled.exponent;
                let entries = patterns.get().0.iter().take_while(|entry| i16::from(entry.sized) <= magnitude);
                if let Some(entry) = entries.last() {
                    parts = fill(entry.variable.get((&scaled.significand).into(), rules).1, "compact", &parts);
                }
            }
        }
        parts
    }
}

/// Puts a number into a pattern, whose own words become parts of the type `kind`.
pub fn fill(pattern: &SinglePlaceholderPattern, kind: &'static str, number: &Parts) -> Parts {
    let mut parts = Parts::default();
    for item in pattern.iter() {
        match item {
            PatternItem::Literal(text) => parts.push_padded(kind, text),
            PatternItem::Placeholder(_) => parts.append(number),
        }
    }
    parts
}
