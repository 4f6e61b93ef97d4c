//! Makes the pattern for the fields that were asked for.
//!
//! ECMA-402 gives each field its own width. ICU4X has patterns for common sets of fields in three lengths. So this takes
//! the nearest of those, drops what was not asked for, and sets the widths.

use super::{
    calendar::{Calendar, Writer},
    fields::{Fields, Width},
    standard::Standard,
};
use crate::{
    locales::keyword,
    value::{Error, Result},
};
use icu::{
    datetime::{
        fieldsets::builder::{DateFields, FieldSetBuilder, ZoneStyle},
        options::{Length, SubsecondDigits, TimePrecision, YearStyle},
        pattern::DateTimePattern,
        provider::{
            fields::{Field, FieldLength, FieldSymbol},
            pattern::{PatternItem, runtime},
        },
    },
    locale::Locale,
};

pub type Items = Vec<PatternItem>;

#[derive(Clone)]
pub struct Patterns {
    pub calendar: Calendar,
    pub locale: Locale,
    pub standard: Option<Standard>,
    pub fields: Fields,
}

impl Patterns {
    pub fn writer(&self, items: Items) -> Result<Writer> {
        (self.calendar.writer)((&self.locale).into(), runtime::Pattern::from(items).into())
    }

    /// Returns the pattern, and the set of ICU4X's that it was made from.
    pub fn build(&self) -> Result<(Items, FieldSetBuilder)> {
        let (date_set, time_set) = (self.date_set()?, self.time_set());
        let date = date_set.date_fields.map(|_| self.date(&date_set)).transpose()?;
        let has_time = time_set.time_precision.is_some() || time_set.zone_style.is_some();
        let time = has_time.then(|| self.time(&time_set)).transpose()?;
        let items = match (date, time) {
            (Some(date), Some(time)) => self.join(date, time, &date_set)?,
            (date, time) => date.or(time).unwrap_or_default(),
        };
        let mut set = date_set;
        (set.time_precision, set.zone_style) = (time_set.time_precision, time_set.zone_style);
        Ok((items, set))
    }

    fn load(&self, set: &FieldSetBuilder) -> Result<Items> {
        Ok(items((self.calendar.pattern)((&self.locale).into(), set.clone())?))
    }

    fn date_set(&self) -> Result<FieldSetBuilder> {
        let Fields { weekday, era, year, month, day, date_style, .. } = self.fields;
        let mut set = FieldSetBuilder::new();
        set.date_fields = match (year.or(era).is_some(), month.is_some(), day.is_some(), weekday.is_some()) {
            _ if date_style == Some("full") => Some(DateFields::YMDE),
            _ if date_style.is_some() => Some(DateFields::YMD),
            (false, false, false, false) => None,
            (false, false, false, true) => Some(DateFields::E),
            (false, false, true, false) => Some(DateFields::D),
            (false, false, true, true) => Some(DateFields::DE),
            (false, true, false, false) => Some(DateFields::M),
            (false, true, true, false) => Some(DateFields::MD),
            (false, true, _, true) => Some(DateFields::MDE),
            (true, false, false, false) => Some(DateFields::Y),
            (true, true, false, false) => Some(DateFields::YM),
            (true, _, true, false) => Some(DateFields::YMD),
            (true, _, _, true) => Some(DateFields::YMDE),
        };
        set.year_style = era.map(|_| YearStyle::WithEra).or(year.map(|_| YearStyle::Full));
        set.length = Some(match (date_style, month) {
            (Some("full" | "long"), _) | (_, Some("long")) => Length::Long,
            (Some("medium"), _) | (_, Some("short" | "narrow")) => Length::Medium,
            _ => Length::Short,
        });
        // Some locales, such as German, write the month of a medium date as a number.
        if matches!(month, Some("short" | "narrow")) && !self.load(&set)?.iter().any(is_month_name) {
            set.length = Some(Length::Long);
        }
        Ok(set)
    }

    fn date(&self, set: &FieldSetBuilder) -> Result<Items> {
        let standard = self.standard.and_then(|standard| standard.date(&self.fields));
        let items = standard.map_or_else(|| self.load(set), parse)?;
        if self.fields.date_style.is_some() {
            return Ok(items);
        }
        let Fields { weekday, era, year, month, day, .. } = self.fields;
        Ok(adjust(items, |field| match field.symbol {
            // A calendar such as the Japanese one always shows its era.
            FieldSymbol::Era => Some(resized(field, era.or(Some("as it is")))?),
            FieldSymbol::Year(_) if year == Some("numeric") => Some(Field { length: FieldLength::One, ..field }),
            FieldSymbol::Year(_) => resized(field, year),
            // Chinese and Japanese write a month's name as its number and a literal.
            FieldSymbol::Month(_) if !is_name(field) && !matches!(month?, "numeric" | "2-digit") => Some(field),
            FieldSymbol::Month(_) => resized(field, month),
            FieldSymbol::Day(_) => resized(field, day),
            FieldSymbol::Weekday(_) => resized(field, weekday),
            _ => Some(field),
        }))
    }

    fn time_set(&self) -> FieldSetBuilder {
        let Fields { hour, minute, second, subsecond_digits, zone, time_style, .. } = self.fields;
        let mut set = FieldSetBuilder::new();
        set.time_precision = match subsecond_digits {
            Some(digits) => SubsecondDigits::try_from_int(digits as u8).map(TimePrecision::Subsecond),
            None if time_style == Some("short") => Some(TimePrecision::Minute),
            None if second.or(time_style).is_some() => Some(TimePrecision::Second),
            None if minute.is_some() => Some(TimePrecision::Minute),
            None => hour.map(|_| TimePrecision::Hour),
        };
        set.zone_style = match (zone, time_style) {
            (Some("short"), _) | (_, Some("long")) => Some(ZoneStyle::SpecificShort),
            (Some("long"), _) | (_, Some("full")) => Some(ZoneStyle::SpecificLong),
            (Some("shortOffset"), _) => Some(ZoneStyle::LocalizedOffsetShort),
            (Some("longOffset"), _) => Some(ZoneStyle::LocalizedOffsetLong),
            (Some("shortGeneric"), _) => Some(ZoneStyle::GenericShort),
            (Some(_), _) => Some(ZoneStyle::GenericLong),
            _ => None,
        };
        set
    }

    fn time(&self, set: &FieldSetBuilder) -> Result<Items> {
        let Fields { hour, minute, second, subsecond_digits, time_style, .. } = self.fields;
        let mut items = self.load(set)?;
        if let Some(padded) = self.pads_hour() {
            let length = if padded { FieldLength::Two } else { FieldLength::One };
            let is_hour = |field: Field| matches!(field.symbol, FieldSymbol::Hour(_));
            items = adjust(items, |field| Some(if is_hour(field) { Field { length, ..field } } else { field }));
        }
        if time_style.is_some() {
            return Ok(items);
        }
        let alone = [hour, minute, second].iter().flatten().count() == 1;
        Ok(adjust(items, |field| match field.symbol {
            FieldSymbol::Hour(_) => resized(field, hour),
            FieldSymbol::DayPeriod(_) => hour.and(Some(field)),
            FieldSymbol::Minute if alone => minute.and(Some(Field { length: FieldLength::One, ..field })),
            FieldSymbol::Minute => minute.and(Some(field)),
            FieldSymbol::Second(_) | FieldSymbol::DecimalSecond(_) if alone => {
                second.is_some().then_some(Field { length: FieldLength::One, ..field })
            }
            FieldSymbol::Second(_) | FieldSymbol::DecimalSecond(_) => {
                (second.is_some() || subsecond_digits.is_some()).then_some(field)
            }
            _ => Some(field),
        }))
    }

    /// Returns nothing where ICU4X's pattern decides.
    fn pads_hour(&self) -> Option<bool> {
        let Fields { weekday, day, minute, second, zone, .. } = self.fields;
        let usual = self.standard.map(Standard::pads_hour);
        let usual_cycle = keyword(&self.locale, "hc").is_none();
        // Node drops the locale's padding from a plain time whose minutes were asked for as two digits.
        let plain = zone.is_none() && (weekday.is_none() || day.is_some()) && (usual_cycle || usual == Some(true));
        if plain && [minute, second].contains(&Some("2-digit")) {
            return Some(false);
        }
        usual.filter(|_| usual_cycle)
    }

    /// Joins a date and a time with what the locale puts between a whole date and a time.
    fn join(&self, date: Items, time: Items, date_set: &FieldSetBuilder) -> Result<Items> {
        let spaced = |date: Items, time: Items| [date, vec![PatternItem::Literal(' ')], time].concat();
        let [mut whole_date, mut usual_time] = [FieldSetBuilder::new(), FieldSetBuilder::new()];
        whole_date.date_fields = Some(DateFields::YMD);
        whole_date.length = match self.fields.month {
            Some("short") => Some(Length::Medium),
            Some("narrow") => Some(Length::Short),
            _ => date_set.length,
        };
        (usual_time.time_precision, usual_time.length) = (Some(TimePrecision::Minute), whole_date.length);
        let mut both = whole_date.clone();
        both.time_precision = usual_time.time_precision;
        let usual_time = self.load(&usual_time)?;
        if date_set.date_fields == Some(DateFields::E) {
            both.date_fields = date_set.date_fields;
            let items = self.date(&both)?;
            let Some(at) = items.windows(usual_time.len()).position(|at| at == usual_time) else {
                return Ok(spaced(date, time));
            };
            return Ok([&items[..at], &time, &items[at + usual_time.len()..]].concat());
        }
        let (mut items, whole_date) = (self.load(&both)?, self.load(&whole_date)?);
        let find = |part: &Items| items.windows(part.len()).position(|at| at == part).map(|at| at..at + part.len());
        let (Some(date_place), Some(time_place)) = (find(&whole_date), find(&usual_time)) else {
            return Ok(spaced(date, time));
        };
        let mut places = [(date_place, date), (time_place, time)];
        places.sort_by_key(|(place, _)| place.start);
        for (place, part) in places.into_iter().rev() {
            items.splice(place, part);
        }
        Ok(items)
    }
}

fn items(pattern: DateTimePattern) -> Items {
    runtime::Pattern::from(pattern).items.iter().collect()
}

fn parse(pattern: &str) -> Result<Items> {
    DateTimePattern::try_from_pattern_str(pattern).map(items).map_err(Error::no_data)
}

pub fn fields(items: &[PatternItem]) -> impl Iterator<Item = Field> {
    items.iter().filter_map(|item| if let PatternItem::Field(field) = item { Some(*field) } else { None })
}

fn is_name(field: Field) -> bool {
    matches!(field.length, FieldLength::Three | FieldLength::Four | FieldLength::Five)
}

fn is_month_name(item: &PatternItem) -> bool {
    matches!(item, PatternItem::Field(field) if matches!(field.symbol, FieldSymbol::Month(_)) && is_name(*field))
}

/// Returns nothing for a field that has no width. A `numeric` one keeps the locale's padding.
fn resized(field: Field, width: Width) -> Option<Field> {
    let length = match width? {
        "numeric" if is_name(field) => FieldLength::One,
        "2-digit" => FieldLength::Two,
        "short" => FieldLength::Three,
        "long" => FieldLength::Four,
        "narrow" => FieldLength::Five,
        _ => field.length,
    };
    Some(Field { length, ..field })
}

/// Changes each field, or drops it together with the literals that tie it to its neighbour.
fn adjust(items: Items, change: impl Fn(Field) -> Option<Field>) -> Items {
    let mut kept = Vec::new();
    let mut dropping = false;
    for item in items {
        match item {
            PatternItem::Literal(_) if dropping => {}
            PatternItem::Literal(_) => kept.push(item),
            PatternItem::Field(field) => {
                let changed = change(field);
                dropping = changed.is_none();
                kept.extend(changed.map(PatternItem::Field));
            }
        }
    }
    while dropping && kept.pop_if(|item| matches!(item, PatternItem::Literal(c) if !c.is_alphabetic())).is_some() {}
    kept
}
