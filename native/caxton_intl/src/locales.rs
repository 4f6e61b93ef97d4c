//! Reads language tags, and chooses among those that a guest asks for.

use crate::{
    data::{self, Experimental},
    request::Settings,
    value::{Error, Result, Service, Value},
    zone::{self, Zone},
};
use caxton_wire::Item;
use icu::{
    experimental::relativetime::provider::DatetimeRelativeDayLongV1,
    locale::{Locale, LocaleCanonicalizer, extensions::unicode::Key, locale},
};

const MAX_TAG: usize = 256;

pub const CALENDARS: &[&str] = &["buddhist", "gregory", "iso8601", "japanese", "persian", "roc"];
pub const HOUR_CYCLES: &[&str] = &["h11", "h12", "h23", "h24"];

/// The locale and the time zone of a call.
#[derive(Clone)]
pub struct Defaults {
    locale: Locale,
    pub(crate) zone: Zone,
}

impl Defaults {
    /// What is not given is en-US or UTC. Returns `None` if what is given is unknown.
    pub fn new(tag: Option<&str>, zone: Option<&str>) -> Option<Self> {
        let locale = tag.map_or(Some(locale!("en-US")), |tag| parse(tag).ok().filter(has_data))?;
        Some(Self { locale, zone: zone.map_or(Ok(Zone::utc()), Zone::named).ok()? })
    }
}

impl Default for Defaults {
    fn default() -> Self {
        Self { locale: locale!("en-US"), zone: Zone::utc() }
    }
}

impl Service for Defaults {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("isEnglish", []) => {
                Ok((self.locale.id.language.as_str() == "en" && self.locale.extensions.is_empty()).into())
            }
            ("offset", [Item::Float(time)]) => Ok(self.zone.period(*time as i64).into_iter().collect()),
            _ => Err(Error::malformed()),
        }
    }
}

/// Returns a tag in its canonical form.
pub fn parse(tag: &str) -> Result<Locale> {
    let parsed = Some(tag).filter(|tag| tag.len() <= MAX_TAG).and_then(|tag| Locale::try_from_str(tag).ok());
    let invalid = || Error::range(format!("{tag:?} is not a language tag, such as \"en-US\""));
    parsed.map(canonical).ok_or_else(invalid)
}

pub fn canonical(mut locale: Locale) -> Locale {
    LocaleCanonicalizer::new_extended().canonicalize(&mut locale);
    locale
}

/// Every language that CLDR covers has its own words for days, whereas its numbers may be those of the root locale.
fn has_data(locale: &Locale) -> bool {
    let response = data::respond::<DatetimeRelativeDayLongV1>(&Experimental, locale, "");
    let found = |response: icu_provider::DataResponse<_>| response.metadata.locale.is_none_or(|at| !at.is_unknown());
    !locale.id.language.is_unknown() && response.is_ok_and(found)
}

pub fn keyword(locale: &Locale, key: &str) -> Option<String> {
    locale.extensions.unicode.keywords.get(&key.parse::<Key>().ok()?).map(ToString::to_string)
}

/// `value` has been checked to be well formed.
pub fn set_keyword(locale: &mut Locale, key: &str, value: &str) {
    if let (Ok(key), Ok(value)) = (key.parse(), value.parse()) {
        locale.extensions.unicode.keywords.set(key, value);
    }
}

fn requested(settings: &Settings<'_>) -> Result<Vec<Locale>> {
    settings.choice("localeMatcher", &["best fit", "lookup"])?;
    settings.locales().map(parse).collect()
}

/// The locale that a service uses.
pub struct Resolved {
    asked: Locale,
    /// What `resolvedOptions` reports. It has the keywords of the tag that were honoured.
    shown: Locale,
    /// What ICU4X is given. It also has the keywords that came as options.
    pub locale: Locale,
}

impl Resolved {
    /// Takes the first locale for which there is data, or else the call's.
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let asked = requested(settings)?.into_iter().find(has_data).unwrap_or_else(|| defaults.locale.clone());
        let mut locale = Locale::from(asked.id.clone());
        locale.id.variants.clear();
        Ok(Self { asked, shown: locale.clone(), locale })
    }

    /// Returns the value of a keyword, which an option overrides. One that is not `known` is ignored.
    pub fn keyword(&mut self, key: &str, option: Option<&str>, known: impl Fn(&str) -> bool) -> Option<String> {
        let in_tag = keyword(&self.asked, key).map(|value| if value.is_empty() { "true".into() } else { value });
        let in_tag = in_tag.filter(|value| known(value));
        let value = option.filter(|value| known(value)).map(String::from).or_else(|| in_tag.clone())?;
        if in_tag.as_ref() == Some(&value) {
            set_keyword(&mut self.shown, key, &value);
        }
        set_keyword(&mut self.locale, key, &value);
        Some(value)
    }

    pub fn forget_keyword(&mut self, key: &str) {
        self.asked.extensions.unicode.keywords.retain_by_key(|given| given.as_str() != key);
    }

    pub fn tag(&self) -> String {
        self.shown.to_string()
    }
}

/// The functions of `Intl` that belong to no formatter.
pub struct Locales(Vec<Locale>);

impl Locales {
    pub fn new(settings: &Settings<'_>) -> Result<Self> {
        let mut distinct = Vec::new();
        for locale in requested(settings)? {
            if !distinct.contains(&locale) {
                distinct.push(locale);
            }
        }
        Ok(Self(distinct))
    }
}

impl Service for Locales {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("canonical", []) => Ok(self.0.iter().map(Locale::to_string).collect()),
            ("supported", []) => Ok(self.0.iter().filter(|locale| has_data(locale)).map(Locale::to_string).collect()),
            ("values", [Item::Text("calendar")]) => Ok(CALENDARS.iter().copied().collect()),
            ("values", [Item::Text("timeZone")]) => Ok(zone::names().into_iter().collect()),
            ("values", [Item::Text(_)]) => Err(Error::range("only the values of calendar and timeZone can be listed")),
            _ => Err(Error::malformed()),
        }
    }
}
