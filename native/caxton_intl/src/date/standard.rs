//! CLDR's own patterns for the commonest dates, in widely used locales.
//!
//! ICU4X derives its patterns from these, and loses some of their detail. For one, it cannot tell Germany's default
//! date, 4.3.2026, from its short one, 04.03.26. `scripts/date-patterns.mjs` prints the table.

use super::fields::Fields;
use icu::locale::{Locale, LocaleExpander};

/// A row has a locale, the digits of its hour, and the patterns that [`Standard::date`] chooses from. A region has a row
/// only if it differs from its language.
const TABLE: &str = include_str!("patterns.tsv");

#[derive(Clone, Copy)]
pub struct Standard(&'static str);

impl Standard {
    pub fn find(locale: &Locale) -> Option<Self> {
        let expander = LocaleExpander::new_common();
        let mut id = locale.id.clone();
        expander.maximize(&mut id);
        let script = id.script.take();
        // Serbian in Latin letters, for one, has no row.
        if expander.get_likely_script(&id) != script {
            return None;
        }
        let row = |name: &str| TABLE.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('\t'));
        row(&id.to_string()).or_else(|| row(id.language.as_str())).map(Self)
    }

    /// Whether an hour has two digits, in the locale's usual cycle.
    pub fn pads_hour(self) -> bool {
        self.0.starts_with('2')
    }

    pub fn date(self, fields: &Fields) -> Option<&'static str> {
        let Fields { weekday, era, year, month, day, date_style, .. } = *fields;
        let column = match (date_style, weekday, year.is_some(), month, day.is_some()) {
            _ if era.is_some() => return None,
            (Some("full"), ..) | (_, Some("long"), true, Some("long"), true) => 1,
            (Some("long"), ..) | (_, None, true, Some("long"), true) => 2,
            (Some("medium"), ..) => 3,
            (Some(_), ..) => 4,
            (_, None, true, Some("short"), true) => 5,
            (_, None, true, Some("numeric" | "2-digit"), true) => 6,
            (_, None, false, Some("numeric" | "2-digit"), true) => 7,
            (_, None, true, Some("numeric" | "2-digit"), false) => 8,
            _ => return None,
        };
        self.0.split('\t').nth(column)
    }
}
