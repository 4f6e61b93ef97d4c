//! Reads a number, and rounds it by the digit options that `NumberFormat` and `PluralRules` share.

use crate::{
    request::Settings,
    value::{Entries, Error, Result, entries},
};
use caxton_wire::Item;
use fixed_decimal::{Decimal, RoundingIncrement, SignedRoundingMode, UnsignedRoundingMode};

/// The most digits on either side of the point. Only a `BigInt` or a string can have more.
const MAX_DIGITS: i16 = 10_000;

const INCREMENTS: [i16; 15] = [1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000, 2000, 2500, 5000];
const MODES: &[&str] =
    &["halfExpand", "ceil", "floor", "expand", "trunc", "halfCeil", "halfFloor", "halfTrunc", "halfEven"];

pub enum Number {
    Finite(Decimal),
    Infinite { negative: bool },
    NaN,
}

impl Number {
    /// A number that the wire cannot carry comes as its text.
    pub fn read(item: &Item<'_>) -> Result<Self> {
        let parsed = match *item {
            Item::Text("NaN") => return Ok(Self::NaN),
            Item::Text(text @ ("Infinity" | "-Infinity")) => {
                return Ok(Self::Infinite { negative: text != "Infinity" });
            }
            Item::Text(text) => Decimal::try_from_str(text),
            Item::Float(float) => Decimal::try_from_str(&format!("{float:e}")),
            _ => return Err(Error::malformed()),
        };
        let fits = |number: &Decimal| {
            number.nonzero_magnitude_start() < MAX_DIGITS && number.nonzero_magnitude_end() > -MAX_DIGITS
        };
        let mut number = parsed.ok().filter(fits).ok_or_else(|| {
            Error::range(format!("a number to be formatted may have {MAX_DIGITS} digits on either side of its point"))
        })?;
        number.absolute.trim_start();
        Ok(Self::Finite(number))
    }
}

/// The least and the most digits of a kind.
type Bounds = (i16, i16);

pub struct Digits {
    least_integer: i16,
    fraction: Option<Bounds>,
    significant: Option<Bounds>,
    increment: i16,
    mode: &'static str,
    /// Chooses between the fraction's and the significant digits, where there are both.
    priority: &'static str,
    trailing_zeros: &'static str,
}

impl Digits {
    /// `usual` is the fraction's digits when no option gives them.
    pub fn new(settings: &Settings<'_>, mut usual: Bounds, compact: bool) -> Result<Self> {
        let mut digits = Self {
            least_integer: settings.integer("minimumIntegerDigits", 1, 21)?.unwrap_or(1),
            fraction: None,
            significant: None,
            increment: settings.integer("roundingIncrement", 1, 5000)?.unwrap_or(1),
            mode: settings.choice("roundingMode", MODES)?,
            priority: settings.choice("roundingPriority", &["auto", "morePrecision", "lessPrecision"])?,
            trailing_zeros: settings.choice("trailingZeroDisplay", &["auto", "stripIfInteger"])?,
        };
        if digits.increment != 1 {
            usual.1 = usual.0;
        }
        let given = |names: [&str; 2]| names.iter().any(|name| settings.get(name).is_some());
        let has_significant = given(["minimumSignificantDigits", "maximumSignificantDigits"]);
        let has_fraction = given(["minimumFractionDigits", "maximumFractionDigits"]);
        let both = digits.priority != "auto";
        if both || has_significant {
            let least = settings.integer("minimumSignificantDigits", 1, 21)?.unwrap_or(1);
            digits.significant = Some((least, settings.integer("maximumSignificantDigits", least, 21)?.unwrap_or(21)));
        }
        if both || (!has_significant && (has_fraction || !compact)) {
            digits.fraction = Some(fraction_digits(settings, usual)?);
        }
        if digits.fraction.is_none() && digits.significant.is_none() {
            (digits.fraction, digits.significant, digits.priority) = (Some((0, 0)), Some((1, 2)), "morePrecision");
        }
        digits.check_increment()?;
        Ok(digits)
    }

    fn check_increment(&self) -> Result<()> {
        if self.increment == 1 {
            Ok(())
        } else if !INCREMENTS.contains(&self.increment) {
            Err(Error::range(format!("the option roundingIncrement must be one of {INCREMENTS:?}")))
        } else if self.significant.is_some() {
            Err(Error::of_type("roundingIncrement cannot be used with significant digits"))
        } else if self.fraction.is_some_and(|(least, most)| least != most) {
            Err(Error::range("with roundingIncrement, the least and the most fraction digits must be equal"))
        } else {
            Ok(())
        }
    }

    /// Returns the number with exactly the digits that are shown.
    pub fn round(&self, number: &Decimal) -> Decimal {
        let by_significance = self.significant.filter(|&(_, most)| {
            let position = number.nonzero_magnitude_start() - most + 1;
            self.fraction.is_none_or(|(_, most)| (position <= -most) == (self.priority == "morePrecision"))
        });
        let mut rounded = number.clone();
        let last_shown = if let Some((least, most)) = by_significance {
            rounded.round_with_mode(number.nonzero_magnitude_start() - most + 1, self.rounding_mode());
            rounded.nonzero_magnitude_start() - least + 1
        } else {
            let (least, most) = self.fraction.unwrap_or_default();
            let (zeros, increment) = self.split_increment();
            rounded.round_with_mode_and_increment(zeros - most, self.rounding_mode(), increment);
            -least
        };
        rounded.absolute.trim_start();
        rounded.absolute.trim_end();
        if self.trailing_zeros == "auto" || rounded.nonzero_magnitude_end() < 0 {
            rounded.absolute.pad_end(last_shown.min(0));
        }
        rounded.absolute.pad_start(self.least_integer);
        rounded
    }

    /// Returns the increment's trailing zeros, and what comes before them.
    fn split_increment(&self) -> (i16, RoundingIncrement) {
        let zeros = [10, 100, 1000].iter().filter(|&power| self.increment % power == 0).count();
        let increment = match self.increment / 10_i16.pow(zeros as u32) {
            2 => RoundingIncrement::MultiplesOf2,
            5 => RoundingIncrement::MultiplesOf5,
            25 => RoundingIncrement::MultiplesOf25,
            _ => RoundingIncrement::MultiplesOf1,
        };
        (zeros as i16, increment)
    }

    fn rounding_mode(&self) -> SignedRoundingMode {
        SignedRoundingMode::Unsigned(match self.mode {
            "ceil" => return SignedRoundingMode::Ceil,
            "floor" => return SignedRoundingMode::Floor,
            "halfCeil" => return SignedRoundingMode::HalfCeil,
            "halfFloor" => return SignedRoundingMode::HalfFloor,
            "expand" => UnsignedRoundingMode::Expand,
            "trunc" => UnsignedRoundingMode::Trunc,
            "halfTrunc" => UnsignedRoundingMode::HalfTrunc,
            "halfEven" => UnsignedRoundingMode::HalfEven,
            _ => UnsignedRoundingMode::HalfExpand,
        })
    }

    /// Returns the resolved options, with a service's own in the place that ECMA-402 gives them.
    pub fn around(&self, own: Entries) -> Entries {
        let counts = entries![
            "minimumIntegerDigits" => self.least_integer,
            "minimumFractionDigits" => self.fraction.map(|(least, _)| least),
            "maximumFractionDigits" => self.fraction.map(|(_, most)| most),
            "minimumSignificantDigits" => self.significant.map(|(least, _)| least),
            "maximumSignificantDigits" => self.significant.map(|(_, most)| most),
        ];
        let rounding = entries![
            "roundingIncrement" => self.increment,
            "roundingMode" => self.mode,
            "roundingPriority" => self.priority,
            "trailingZeroDisplay" => self.trailing_zeros,
        ];
        [counts, own, rounding].concat()
    }
}

fn fraction_digits(settings: &Settings<'_>, (usual_least, usual_most): Bounds) -> Result<Bounds> {
    let least = settings.integer("minimumFractionDigits", 0, 100)?;
    let most = settings.integer("maximumFractionDigits", least.unwrap_or(0), 100)?;
    let least = least.unwrap_or(usual_least.min(most.unwrap_or(usual_least)));
    Ok((least, most.unwrap_or(usual_most.max(least))))
}
