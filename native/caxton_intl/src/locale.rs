//! `Intl.Locale`.

use crate::{
    locales::{self, HOUR_CYCLES, keyword},
    request::Settings,
    value::{Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use icu::{
    calendar::week::WeekInformation,
    locale::{LocaleDirectionality, LocaleExpander},
};
use std::str::FromStr;

pub struct Locale(icu::locale::Locale);

impl Locale {
    pub fn new(settings: &Settings<'_>) -> Result<Self> {
        let mut locale = locales::parse(settings.locales().next().unwrap_or_default())?;
        let id = &mut locale.id;
        id.language = subtag(settings, "language")?.unwrap_or(id.language);
        id.script = subtag(settings, "script")?.or(id.script);
        id.region = subtag(settings, "region")?.or(id.region);
        let keywords = [
            ("ca", settings.keyword("calendar")?),
            ("co", settings.keyword("collation")?),
            ("hc", settings.one_of("hourCycle", HOUR_CYCLES)?.map(String::from)),
            ("kf", settings.one_of("caseFirst", &["upper", "lower", "false"])?.map(String::from)),
            ("kn", settings.flag("numeric").map(|numeric| numeric.to_string())),
            ("nu", settings.keyword("numberingSystem")?),
        ];
        for (key, value) in keywords {
            if let Some(value) = value {
                locales::set_keyword(&mut locale, key, &value);
            }
        }
        Ok(Self(locales::canonical(locale)))
    }

    fn fields(&self) -> Value {
        let Self(locale) = self;
        Value::Map(entries![
            "tag" => locale.to_string(),
            "baseName" => locale.id.to_string(),
            "language" => locale.id.language.as_str(),
            "script" => locale.id.script.map(|script| script.to_string()),
            "region" => locale.id.region.map(|region| region.to_string()),
            "variants" => Some(locale.id.variants.to_string()).filter(|variants| !variants.is_empty()),
            "calendar" => keyword(locale, "ca"),
            "collation" => keyword(locale, "co"),
            "hourCycle" => keyword(locale, "hc"),
            "caseFirst" => keyword(locale, "kf"),
            "numeric" => keyword(locale, "kn").is_some_and(|value| value.is_empty()),
            "numberingSystem" => keyword(locale, "nu"),
        ])
    }

    fn week(&self) -> Result<Value> {
        let week = WeekInformation::try_new((&self.0).into()).map_err(Error::no_data)?;
        let mut weekend: Vec<i64> = week.weekend().map(|day| day as i64).collect();
        weekend.sort_unstable();
        Ok(Value::Map(entries!["firstDay" => week.first_weekday as i64, "weekend" => Value::from_iter(weekend)]))
    }
}

fn subtag<T: FromStr>(settings: &Settings<'_>, name: &str) -> Result<Option<T>> {
    let parse = |text: &str| text.parse().map_err(|_| Error::range(format!("{text:?} is not a well-formed {name}")));
    settings.text(name).map(parse).transpose()
}

impl Service for Locale {
    fn call(&self, method: &str, _: &[Item<'_>]) -> Result<Value> {
        let mut locale = self.0.clone();
        match method {
            "fields" => return Ok(self.fields()),
            "weekInfo" => return self.week(),
            "textInfo" => {
                let rtl = LocaleDirectionality::new_extended().is_right_to_left(&locale.id);
                return Ok(Value::Map(entries!["direction" => if rtl { "rtl" } else { "ltr" }]));
            }
            "maximize" => LocaleExpander::new_extended().maximize(&mut locale.id),
            "minimize" => LocaleExpander::new_extended().minimize(&mut locale.id),
            _ => return Err(Error::malformed()),
        };
        Ok(locale.to_string().into())
    }
}
