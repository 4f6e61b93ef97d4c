//! Puts a currency's symbol, code or name around a number.

use super::symbols::Symbols;
use crate::{
    data::{self, Experimental},
    parts::{LITERAL, Parts},
    value::{Error, Result},
};
use fixed_decimal::Sign;
use icu::{
    experimental::dimension::provider::currency::{
        essentials::CurrencyEssentialsV1, extended::CurrencyExtendedDataV1, fractions::CurrencyFractionsV1,
        patterns::CurrencyPatternsDataV1, symbols::CurrencySymbolsV1,
    },
    locale::Locale,
    plurals::{PluralOperands, PluralRules},
};
use icu_pattern::{DoublePlaceholderKey, DoublePlaceholderPattern, PatternItem};
use icu_provider::DataPayload;

/// Returns a code in upper case.
pub fn check_code(code: &str) -> Result<String> {
    if code.len() != 3 || !code.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return Err(Error::range(format!("{code:?} is not a currency code, such as \"EUR\"")));
    }
    Ok(code.to_ascii_uppercase())
}

pub fn fraction_digits(code: &str) -> Result<i16> {
    let fractions = data::load::<CurrencyFractionsV1>(&Experimental, &Locale::UNKNOWN, "")?;
    Ok(fractions.get().resolve(code.parse().map_err(|_| Error::malformed())?).digits.into())
}

/// As in $5 or USD 5.
pub struct Symbol {
    text: String,
    /// Whether it begins and ends with a letter, which a space then keeps from the digits.
    letters: (bool, bool),
    accounting: bool,
    patterns: DataPayload<CurrencyEssentialsV1>,
}

impl Symbol {
    pub fn new(locale: &Locale, code: &str, display: &str, accounting: bool) -> Result<Self> {
        let load = |suffix| data::load::<CurrencySymbolsV1>(&Experimental, locale, &format!("{code}{suffix}")).ok();
        let symbol = match display {
            "narrowSymbol" => load("n").or_else(|| load("")),
            "symbol" => load(""),
            _ => None,
        };
        let (text, letters) = match symbol.as_ref().map(DataPayload::get) {
            Some(symbol) => (symbol.as_str().into(), (symbol.starts_with_letter(), symbol.ends_with_letter())),
            None => (code.into(), (true, true)),
        };
        Ok(Self { text, letters, accounting, patterns: data::load(&Experimental, locale, "")? })
    }

    pub fn write(&self, sign: Sign, number: &Parts, symbols: &Symbols) -> Parts {
        let (patterns, (starts, ends)) = (self.patterns.get(), self.letters);
        let (positive, negative) = if self.accounting {
            (patterns.get_positive_accounting(starts, ends), patterns.get_negative_accounting(starts, ends))
        } else {
            (patterns.get_positive(starts, ends), patterns.get_negative(starts, ends))
        };
        // A plus stands where the minus would, unless the pattern has parentheses in place of one.
        let has_minus = |pattern: &DoublePlaceholderPattern| {
            pattern.iter().any(|item| matches!(item, PatternItem::Literal(text) if text.contains(MINUS)))
        };
        match negative.filter(|pattern| sign == Sign::Negative || (sign == Sign::Positive && has_minus(pattern))) {
            Some(pattern) => fill(pattern, number, &self.text, &symbols.sign(sign)),
            None => symbols.signed(sign, &fill(positive, number, &self.text, &Parts::default())),
        }
    }
}

/// As in 5 US dollars.
pub struct Name {
    code: String,
    names: Option<DataPayload<CurrencyExtendedDataV1>>,
    patterns: DataPayload<CurrencyPatternsDataV1>,
}

impl Name {
    pub fn new(locale: &Locale, code: &str) -> Result<Self> {
        let names = data::load(&Experimental, locale, code).ok();
        Ok(Self { code: code.into(), names, patterns: data::load(&Experimental, locale, "")? })
    }

    pub fn write(&self, number: &Parts, count: PluralOperands, rules: &PluralRules) -> Parts {
        let name = self.names.as_ref().map_or(self.code.as_str(), |names| names.get().get(count, rules));
        fill(self.patterns.get().get(count, rules), number, name, &Parts::default())
    }
}

const MINUS: [char; 2] = ['-', '−'];

fn fill(pattern: &DoublePlaceholderPattern, number: &Parts, currency: &str, sign: &Parts) -> Parts {
    let mut parts = Parts::default();
    for item in pattern.iter() {
        match item {
            PatternItem::Placeholder(DoublePlaceholderKey::Place0) => parts.append(number),
            PatternItem::Placeholder(DoublePlaceholderKey::Place1) => parts.push_padded("currency", currency),
            PatternItem::Literal(text) => match text.split_once(MINUS) {
                Some((before, after)) => {
                    // The sign brings its own direction mark.
                    parts.push(LITERAL, before.trim_end_matches('\u{200e}'));
                    parts.append(sign);
                    parts.push(LITERAL, after);
                }
                None => parts.push(LITERAL, text),
            },
        }
    }
    parts
}
