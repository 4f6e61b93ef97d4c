//! `Intl.RelativeTimeFormat`.

use crate::{
    data::{self, Experimental},
    digits::{Digits, Number},
    locales::{Defaults, Resolved},
    number::{
        notation::fill,
        symbols::{self, Symbols},
    },
    parts::{LITERAL, Parts},
    request::{Settings, WIDTHS},
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use fixed_decimal::Sign;
use icu::{
    decimal::options::GroupingStrategy, experimental::relativetime::provider::*, locale::Locale, plurals::PluralRules,
};
use icu_provider::{DataPayload, marker::ErasedMarker};

type Patterns = DataPayload<ErasedMarker<RelativeTimePatternData<'static>>>;

pub struct RelativeTimeFormat {
    locale: Locale,
    style: &'static str,
    /// Whether to say "yesterday" and the like.
    words: bool,
    digits: Digits,
    symbols: Symbols,
    rules: PluralRules,
    options: Entries,
}

impl RelativeTimeFormat {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let mut resolved = Resolved::new(settings, defaults)?;
        let system = symbols::numbering_system(settings, &mut resolved)?;
        let style = settings.choice("style", WIDTHS)?;
        let numeric = settings.choice("numeric", &["always", "auto"])?;
        let tag = resolved.tag();
        Ok(Self {
            options: entries!["locale" => tag, "style" => style, "numeric" => numeric, "numberingSystem" => system],
            style,
            words: numeric == "auto",
            digits: Digits::new(settings, (0, 3), false)?,
            symbols: Symbols::new(&resolved.locale, GroupingStrategy::Auto)?,
            rules: PluralRules::try_new_cardinal((&resolved.locale).into()).map_err(Error::no_data)?,
            locale: resolved.locale,
        })
    }

    /// Returns a unit's name in the singular, and its patterns.
    fn patterns(&self, unit: &str) -> Result<(&'static str, Patterns)> {
        macro_rules! choose {
            ($($name:literal => $long:ty, $short:ty, $narrow:ty;)*) => {
                match (unit.strip_suffix('s').unwrap_or(unit), self.style) {
                    $(
                        ($name, "long") => ($name, data::load::<$long>(&Experimental, &self.locale, "")?.cast()),
                        ($name, "short") => ($name, data::load::<$short>(&Experimental, &self.locale, "")?.cast()),
                        ($name, _) => ($name, data::load::<$narrow>(&Experimental, &self.locale, "")?.cast()),
                    )*
                    _ => return Err(Error::range(format!("\"{unit:.40}\" is not a unit of time, such as \"day\""))),
                }
            };
        }
        Ok(choose! {
            "second" => DatetimeRelativeSecondLongV1, DatetimeRelativeSecondShortV1, DatetimeRelativeSecondNarrowV1;
            "minute" => DatetimeRelativeMinuteLongV1, DatetimeRelativeMinuteShortV1, DatetimeRelativeMinuteNarrowV1;
            "hour" => DatetimeRelativeHourLongV1, DatetimeRelativeHourShortV1, DatetimeRelativeHourNarrowV1;
            "day" => DatetimeRelativeDayLongV1, DatetimeRelativeDayShortV1, DatetimeRelativeDayNarrowV1;
            "week" => DatetimeRelativeWeekLongV1, DatetimeRelativeWeekShortV1, DatetimeRelativeWeekNarrowV1;
            "month" => DatetimeRelativeMonthLongV1, DatetimeRelativeMonthShortV1, DatetimeRelativeMonthNarrowV1;
            "quarter" => DatetimeRelativeQuarterLongV1, DatetimeRelativeQuarterShortV1, DatetimeRelativeQuarterNarrowV1;
            "year" => DatetimeRelativeYearLongV1, DatetimeRelativeYearShortV1, DatetimeRelativeYearNarrowV1;
        })
    }

    fn format(&self, count: &Item<'_>, unit: &str) -> Result<Parts> {
        let (Item::Float(float), Number::Finite(number)) = (count, Number::read(count)?) else {
            return Err(Error::range("a relative time must be a finite number"));
        };
        let (unit, patterns) = self.patterns(unit)?;
        let patterns = patterns.get();
        if let Some(word) = patterns.get_relative(*float as i8).filter(|_| self.words && float.fract() == 0.0) {
            return Ok(Parts::of(LITERAL, word));
        }
        let rounded = self.digits.round(&number);
        let by_count = if number.sign == Sign::Negative { &patterns.past } else { &patterns.future };
        let digits = self.symbols.unsigned(&rounded).with_detail("unit", unit);
        Ok(fill(by_count.get((&rounded).into(), &self.rules), LITERAL, &digits))
    }
}

impl Service for RelativeTimeFormat {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            ("format" | "formatToParts", [count, Item::Text(unit)]) => Ok(self.format(count, unit)?.answer(method)),
            _ => Err(Error::malformed()),
        }
    }
}
