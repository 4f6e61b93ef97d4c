//! ICU4X's formatters for each calendar, behind one interface.

use crate::{
    parts::{Enclosing, LITERAL, Parts},
    value::{Error, Result},
    zone::Zone,
};
use icu::{
    calendar::{Iso, cal},
    datetime::{
        DateTimeFormatterPreferences as Preferences, FixedCalendarDateTimeFormatter,
        fieldsets::{builder::FieldSetBuilder, enums::CompositeFieldSet},
        pattern::{DateTimePattern, FixedCalendarDateTimeNames},
        range::FixedCalendarDateRangeFormatter,
    },
    time::{
        TimeZoneInfo, ZonedDateTime,
        zone::{UtcOffset, ZoneNameTimestamp, models::AtTime},
    },
};
use writeable::{TryWriteable, Writeable};

pub type Moment = ZonedDateTime<Iso, TimeZoneInfo<AtTime>>;
pub type Writer = Box<dyn Fn(&Moment) -> Result<Parts> + Send>;

/// `time` is in milliseconds since 1970.
pub fn moment(time: i64, zone: &Zone) -> Moment {
    let offset = UtcOffset::from_seconds_unchecked(zone.offset(time));
    let ZonedDateTime { date, time: time_of_day, .. } =
        ZonedDateTime::from_epoch_milliseconds_and_utc_offset(time, offset);
    let names_from = ZoneNameTimestamp::from_epoch_seconds(time.div_euclid(1000));
    ZonedDateTime {
        date,
        time: time_of_day,
        zone: zone.id.with_offset(Some(offset)).with_zone_name_timestamp(names_from),
    }
}

#[derive(Clone, Copy)]
pub struct Calendar {
    /// Returns the locale's pattern for a set of fields.
    pub pattern: fn(Preferences, FieldSetBuilder) -> Result<DateTimePattern>,
    pub writer: fn(Preferences, DateTimePattern) -> Result<Writer>,
    pub range: fn(Preferences, FieldSetBuilder, [&Moment; 2]) -> Result<Parts>,
}

/// A macro stands in for a generic function, whose bounds would be longer than its body.
macro_rules! calendar {
    ($type:ty, $calendar:expr) => {{
        fn convert(moment: &Moment) -> ZonedDateTime<$type, TimeZoneInfo<AtTime>> {
            ZonedDateTime { date: moment.date.to_calendar($calendar), time: moment.time, zone: moment.zone }
        }
        Calendar {
            pattern: |preferences, fields| {
                let formatter = FixedCalendarDateTimeFormatter::<$type, _>::try_new(preferences, field_set(fields)?);
                Ok(formatter.map_err(Error::no_data)?.format(&convert(&recent())).pattern())
            },
            writer: |preferences, pattern| {
                let mut names = FixedCalendarDateTimeNames::<$type, CompositeFieldSet>::try_new(preferences)
                    .map_err(Error::no_data)?;
                names.include_for_pattern(&pattern).map_err(Error::no_data)?;
                Ok(Box::new(move |moment| {
                    let formatted = names.with_pattern_unchecked(&pattern).format(&convert(moment));
                    let mut outcome = Ok(());
                    let parts =
                        Parts::collect(add, |sink| formatted.try_write_to_parts(sink).map(|ended| outcome = ended));
                    outcome.map(|()| parts).map_err(Error::no_data)
                }))
            },
            range: |preferences, fields, [start, end]| {
                let formatter = FixedCalendarDateRangeFormatter::<$type, _>::try_new(preferences, field_set(fields)?)
                    .map_err(Error::no_data)?;
                Ok(Parts::collect(add, |sink| formatter.format(&convert(start), &convert(end)).write_to_parts(sink)))
            },
        }
    }};
}

impl Calendar {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "gregory" | "iso8601" => calendar!(cal::Gregorian, cal::Gregorian),
            "buddhist" => calendar!(cal::Buddhist, cal::Buddhist),
            "japanese" => calendar!(cal::Japanese, cal::Japanese::new()),
            "persian" => calendar!(cal::Persian, cal::Persian),
            "roc" => calendar!(cal::Roc, cal::Roc),
            _ => return Err(Error::range(format!("the calendar {name:?} is not supported"))),
        })
    }
}

fn field_set(fields: FieldSetBuilder) -> Result<CompositeFieldSet> {
    fields.build_composite().map_err(Error::no_data)
}

/// ICU4X chooses a pattern by the date. For a recent one it shows no era, and may shorten the year.
fn recent() -> Moment {
    moment(1_700_000_000_000, &Zone::utc())
}

fn add(parts: &mut Parts, enclosing: Enclosing<'_>, text: &str) {
    let mut names = enclosing.iter().map(|part| part.value).peekable();
    let source = names.next_if(|name| name.ends_with("Range"));
    let kind = match (names.next(), names.last()) {
        (Some("second"), Some("fraction")) => "fractionalSecond",
        (Some("second"), Some("decimal")) | (None, _) => LITERAL,
        (Some(field), _) => field,
    };
    parts.push_with(kind, text, source.map(|source| ("source", source)));
}
