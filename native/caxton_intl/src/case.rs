//! `toLocaleUpperCase` and `toLocaleLowerCase`.

use crate::{
    locales::{Defaults, Resolved},
    request::Settings,
    value::{Error, Result, Service, Value},
};
use caxton_wire::Item;
use icu::{casemap::CaseMapper, locale::LanguageIdentifier};

/// The languages whose cases differ from Unicode's usual ones.
const SPECIAL: [&str; 4] = ["az", "el", "lt", "tr"];
/// A letter's case can depend on all the marks around it, so the time can grow faster than the text.
const MAX_TEXT: usize = 16 << 10;

pub struct Case(LanguageIdentifier);

impl Case {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        Ok(Self(Resolved::new(settings, defaults)?.locale.id))
    }
}

impl Service for Case {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("isSpecial", []) => Ok(SPECIAL.contains(&self.0.language.as_str()).into()),
            (_, [Item::Text(text)]) if text.len() > MAX_TEXT => Err(Error::range(format!(
                "in this locale, the case of at most {MAX_TEXT} bytes can be changed at once"
            ))),
            ("toUpperCase", [Item::Text(text)]) => {
                Ok(CaseMapper::new().uppercase_to_string(text, &self.0).into_owned().into())
            }
            ("toLowerCase", [Item::Text(text)]) => {
                Ok(CaseMapper::new().lowercase_to_string(text, &self.0).into_owned().into())
            }
            _ => Err(Error::malformed()),
        }
    }
}
