//! `Intl.DateTimeFormat`.

mod calendar;
mod fields;
mod pattern;
mod range;
mod standard;

use crate::{
    locales::{Defaults, HOUR_CYCLES, Resolved, set_keyword},
    number::symbols::{self, Symbols},
    parts::Parts,
    request::Settings,
    value::{Entries, Error, Result, Service, Value, entries},
    zone::Zone,
};
use calendar::{Calendar, Moment, Writer, moment};
use caxton_wire::Item;
use fields::{Fields, Width};
use icu::{
    datetime::{
        fieldsets::builder::FieldSetBuilder,
        provider::fields::{FieldLength, FieldSymbol, Hour},
    },
    decimal::options::GroupingStrategy,
    locale::Locale,
};
use pattern::{Items, Patterns};
use standard::Standard;

/// The furthest that a `Date` can be from 1970, in milliseconds.
const MAX_TIME: f64 = 8.64e15;

/// The calendars that CLDR knows. Of these, one that is not supported is an error. Any other name is ignored.
const KNOWN_CALENDARS: &str = "buddhist chinese coptic dangi ethioaa ethiopic gregory hebrew indian islamic \
    islamic-civil islamic-rgsa islamic-tbla islamic-umalqura iso8601 japanese persian roc";

pub struct DateTimeFormat {
    patterns: Patterns,
    zone: Zone,
    writer: Writer,
    /// The set of ICU4X's that is nearest to the fields.
    set: FieldSetBuilder,
    /// How to write the hour after midnight, if the cycle is h24. ICU4X does not have that cycle.
    twenty_four: Option<String>,
    options: Entries,
}

impl DateTimeFormat {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let mut resolved = Resolved::new(settings, defaults)?;
        let known = |name: &str| KNOWN_CALENDARS.split(' ').any(|known| known == name);
        let calendar_name = resolved.keyword("ca", settings.keyword("calendar")?.as_deref(), known);
        let calendar_name = calendar_name.unwrap_or_else(|| usual_calendar(&resolved.locale).into());
        let system = symbols::numbering_system(settings, &mut resolved)?;
        let h24 = hour_cycle(settings, &mut resolved)?.as_deref() == Some("h24");
        let zone = settings.text("timeZone").map_or_else(|| Ok(defaults.zone.clone()), Zone::named)?;
        let (fields, calendar) = (Fields::new(settings)?, Calendar::named(&calendar_name)?);

        let (tag, locale) = (resolved.tag(), resolved.locale);
        let standard = Standard::find(&locale).filter(|_| calendar_name == "gregory");
        let patterns = Patterns { calendar, locale: locale.clone(), standard, fields };
        let (items, set) = patterns.build()?;
        let first = entries![
            "locale" => tag,
            "calendar" => calendar_name,
            "numberingSystem" => system,
            "timeZone" => zone.name.as_str(),
        ];
        let options = [first, shown(&fields, &items, h24)].concat();
        let symbols = h24.then(|| Symbols::new(&locale, GroupingStrategy::Never)).transpose()?;
        let twenty_four = symbols.map(|symbols| symbols.unsigned(&24.into()).text());
        Ok(Self { writer: patterns.writer(items)?, patterns, zone, set, twenty_four, options })
    }

    fn format(&self, time: i64) -> Result<Parts> {
        self.write(&self.writer, &moment(time, &self.zone))
    }

    fn write(&self, writer: &Writer, moment: &Moment) -> Result<Parts> {
        let mut parts = writer(moment)?;
        if let Some(text) = self.twenty_four.as_ref().filter(|_| moment.time.hour.is_zero()) {
            parts.0.iter_mut().filter(|part| part.kind == "hour").for_each(|part| part.text.clone_from(text));
        }
        Ok(parts)
    }

    fn format_range(&self, start_time: i64, end_time: i64) -> Result<Parts> {
        let (first, mut last) = (moment(start_time, &self.zone), moment(end_time, &self.zone));
        // Times alone would not show that they are on different days.
        if self.set.date_fields.is_none() && first.date != last.date {
            let dated = Patterns { fields: self.patterns.fields.with_numeric_date(), ..self.patterns.clone() };
            let writer = dated.writer(dated.build()?.0)?;
            return Ok(range::join(self.write(&writer, &first)?, self.write(&writer, &last)?));
        }
        let (start, end) = (self.write(&self.writer, &first)?, self.write(&self.writer, &last)?);
        if start == end {
            return Ok(start.with_detail("source", "shared"));
        }
        // ICU4X shares no field between moments whose zones are not the very same.
        if self.set.zone_style.is_none() || first.zone.offset() == last.zone.offset() {
            last.zone = first.zone;
        }
        let Patterns { calendar, locale, .. } = &self.patterns;
        let layout = (calendar.range)(locale.into(), self.set.clone(), [&first, &last]).ok();
        Ok(layout.and_then(|layout| range::fill(&layout, &start, &end)).unwrap_or_else(|| range::join(start, end)))
    }
}

fn usual_calendar(locale: &Locale) -> &'static str {
    match (locale.id.language.as_str(), locale.id.region.as_ref().map(|region| region.as_str())) {
        (_, Some("TH")) | ("th", None) => "buddhist",
        (_, Some("IR" | "AF")) | ("fa" | "ps", None) => "persian",
        _ => "gregory",
    }
}

fn hour_cycle(settings: &Settings<'_>, resolved: &mut Resolved) -> Result<Option<String>> {
    let mut option = settings.one_of("hourCycle", HOUR_CYCLES)?;
    if let Some(twelve) = settings.flag("hour12") {
        resolved.forget_keyword("hc");
        let twelve_hours = if resolved.locale.id.language.as_str() == "ja" { "h11" } else { "h12" };
        option = Some(if twelve { twelve_hours } else { "h23" });
    }
    let cycle = resolved.keyword("hc", option, |cycle| HOUR_CYCLES.contains(&cycle));
    if cycle.as_deref() == Some("h24") {
        set_keyword(&mut resolved.locale, "hc", "h23");
    }
    Ok(cycle)
}

/// Returns the resolved options that say what the pattern shows.
fn shown(fields: &Fields, items: &Items, h24: bool) -> Entries {
    let cycle = pattern::fields(items).find_map(|field| match field.symbol {
        FieldSymbol::Hour(Hour::H11) => Some("h11"),
        FieldSymbol::Hour(Hour::H12) => Some("h12"),
        FieldSymbol::Hour(_) => Some(if h24 { "h24" } else { "h23" }),
        _ => None,
    });
    let width = |asked: Width, letters: &str| {
        let field = pattern::fields(items).find(|field| letters.contains(char::from(field.symbol)));
        asked.map(|asked| match field.map(|field| field.length) {
            Some(FieldLength::One) => "numeric",
            Some(FieldLength::Two) => "2-digit",
            _ => asked,
        })
    };
    entries![
        "hourCycle" => cycle,
        "hour12" => cycle.map(|cycle| cycle == "h11" || cycle == "h12"),
        "weekday" => fields.weekday,
        "era" => fields.era,
        "year" => fields.year,
        "month" => width(fields.month, "ML"),
        "day" => width(fields.day, "d"),
        "hour" => width(fields.hour, "hHK"),
        "minute" => width(fields.minute, "m"),
        "second" => width(fields.second, "s"),
        "fractionalSecondDigits" => fields.subsecond_digits,
        "timeZoneName" => fields.zone,
        "dateStyle" => fields.date_style,
        "timeStyle" => fields.time_style,
    ]
}

fn time(item: &Item<'_>) -> Result<i64> {
    match item {
        Item::Float(time) if time.abs() <= MAX_TIME => Ok(*time as i64),
        _ => Err(Error::range("Invalid time value")),
    }
}

impl Service for DateTimeFormat {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            // Node writes a plain space before AM and PM, because much code expects one.
            ("format", [at]) => Ok(self.format(time(at)?)?.text().replace('\u{202f}', " ").into()),
            ("formatToParts", [at]) => Ok(self.format(time(at)?)?.answer(method)),
            ("formatRange" | "formatRangeToParts", [start, end]) => {
                Ok(self.format_range(time(start)?, time(end)?)?.answer(method))
            }
            _ => Err(Error::malformed()),
        }
    }
}
