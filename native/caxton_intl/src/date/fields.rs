//! The fields that a `DateTimeFormat` is asked to show.

use crate::{
    request::{Settings, WIDTHS},
    value::{Error, Result},
};

const NUMBERS: &[&str] = &["numeric", "2-digit"];
const MONTHS: &[&str] = &["numeric", "2-digit", "long", "short", "narrow"];
const ZONES: &[&str] = &["short", "long", "shortOffset", "longOffset", "shortGeneric", "longGeneric"];
const STYLES: &[&str] = &["full", "long", "medium", "short"];

pub type Width = Option<&'static str>;

#[derive(Clone, Copy, Default)]
pub struct Fields {
    pub weekday: Width,
    pub era: Width,
    pub year: Width,
    pub month: Width,
    pub day: Width,
    pub hour: Width,
    pub minute: Width,
    pub second: Width,
    pub subsecond_digits: Option<i16>,
    pub zone: Width,
    pub date_style: Width,
    pub time_style: Width,
}

impl Fields {
    /// The option `shows` is `date`, `time` or `all` for the methods of `Date`, and absent for `Intl.DateTimeFormat`.
    pub fn new(settings: &Settings<'_>) -> Result<Self> {
        settings.choice("formatMatcher", &["best fit", "basic"])?;
        if settings.one_of("dayPeriod", WIDTHS)?.is_some() {
            return Err(Error::range("the option dayPeriod is not supported"));
        }
        let mut fields = Self {
            weekday: settings.one_of("weekday", WIDTHS)?,
            era: settings.one_of("era", WIDTHS)?,
            year: settings.one_of("year", NUMBERS)?,
            month: settings.one_of("month", MONTHS)?,
            day: settings.one_of("day", NUMBERS)?,
            hour: settings.one_of("hour", NUMBERS)?,
            minute: settings.one_of("minute", NUMBERS)?,
            second: settings.one_of("second", NUMBERS)?,
            subsecond_digits: settings.integer("fractionalSecondDigits", 1, 3)?,
            zone: settings.one_of("timeZoneName", ZONES)?,
            date_style: settings.one_of("dateStyle", STYLES)?,
            time_style: settings.one_of("timeStyle", STYLES)?,
        };
        let shows = settings.text("shows");
        if fields.has_style() {
            fields.check_styles(shows)?;
            return Ok(fields);
        }
        let enough = match shows {
            Some("date") => fields.has_date(),
            Some("time") => fields.has_time(),
            _ => fields.has_date() || fields.has_time(),
        };
        let numeric = Some("numeric");
        if !enough && shows != Some("time") {
            fields = fields.with_numeric_date();
        }
        if !enough && matches!(shows, Some("time" | "all")) {
            (fields.hour, fields.minute, fields.second) = (numeric, numeric, numeric);
        }
        Ok(fields)
    }

    pub fn with_numeric_date(self) -> Self {
        Self { year: Some("numeric"), month: Some("numeric"), day: Some("numeric"), ..self }
    }

    fn check_styles(&self, shows: Option<&str>) -> Result<()> {
        if self.has_date() || self.has_time() || self.era.or(self.zone).is_some() {
            Err(Error::of_type("dateStyle and timeStyle cannot be used with options for single fields"))
        } else if shows == Some("date") && self.time_style.is_some() {
            Err(Error::of_type("toLocaleDateString does not take timeStyle"))
        } else if shows == Some("time") && self.date_style.is_some() {
            Err(Error::of_type("toLocaleTimeString does not take dateStyle"))
        } else {
            Ok(())
        }
    }

    pub fn has_style(&self) -> bool {
        self.date_style.or(self.time_style).is_some()
    }

    pub fn has_date(&self) -> bool {
        self.weekday.or(self.year).or(self.month).or(self.day).is_some()
    }

    pub fn has_time(&self) -> bool {
        self.hour.or(self.minute).or(self.second).is_some() || self.subsecond_digits.is_some()
    }
}
