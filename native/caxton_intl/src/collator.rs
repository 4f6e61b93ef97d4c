//! `Intl.Collator`.

use crate::{
    data,
    locales::{Defaults, Resolved, set_keyword},
    request::Settings,
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use icu::{
    collator::{
        CollatorBorrowed,
        options::{AlternateHandling, CaseLevel, CollatorOptions, Strength},
        preferences::{CollationCaseFirst, CollationNumericOrdering},
        provider::{Baked, CollationMetadataV1},
    },
    normalizer::properties::CanonicalCombiningClassMap,
};

/// Comparing takes time in the square of the combining marks on one letter. Real text has a few.
const MAX_MARKS: usize = 256;

pub struct Collator {
    collator: CollatorBorrowed<'static>,
    options: Entries,
}

impl Collator {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let usage = settings.choice("usage", &["sort", "search"])?;
        let mut resolved = Resolved::new(settings, defaults)?;
        let locale = resolved.locale.clone();
        let known = |name: &str| {
            !["standard", "search"].contains(&name) && data::load::<CollationMetadataV1>(&Baked, &locale, name).is_ok()
        };
        let collation = resolved.keyword("co", settings.keyword("collation")?.as_deref(), known);
        let numeric = settings.flag("numeric").map(|numeric| if numeric { "true" } else { "false" });
        resolved.keyword("kn", numeric, |value| value == "true" || value == "false");
        let cases = ["upper", "lower", "false"];
        resolved.keyword("kf", settings.one_of("caseFirst", &cases)?, |value| cases.contains(&value));
        if usage == "search" {
            set_keyword(&mut resolved.locale, "co", "search");
        }

        let sensitivity = settings.choice("sensitivity", &["variant", "base", "accent", "case"])?;
        let mut options = CollatorOptions::default();
        options.strength = Some(match sensitivity {
            "variant" => Strength::Tertiary,
            "accent" => Strength::Secondary,
            _ => Strength::Primary,
        });
        options.case_level = (sensitivity == "case").then_some(CaseLevel::On);
        options.alternate_handling = settings
            .flag("ignorePunctuation")
            .map(|ignore| if ignore { AlternateHandling::Shifted } else { AlternateHandling::NonIgnorable });
        let collator = CollatorBorrowed::try_new((&resolved.locale).into(), options).map_err(Error::no_data)?;

        let used = collator.resolved_options();
        let options = entries![
            "locale" => resolved.tag(),
            "usage" => usage,
            "sensitivity" => sensitivity,
            "ignorePunctuation" => used.alternate_handling == AlternateHandling::Shifted,
            "collation" => collation.as_deref().unwrap_or("default"),
            "numeric" => used.numeric == CollationNumericOrdering::True,
            "caseFirst" => match used.case_first {
                CollationCaseFirst::Upper => "upper",
                CollationCaseFirst::Lower => "lower",
                _ => "false",
            },
        ];
        Ok(Self { collator, options })
    }
}

fn check_marks(text: &str) -> Result<&str> {
    let classes = CanonicalCombiningClassMap::new();
    // Three Tibetan vowels have no class of their own, but decompose into marks.
    let is_letter = |c: char| classes.get_u8(c) == 0 && !matches!(c, '\u{f73}' | '\u{f75}' | '\u{f81}');
    if text.len() > MAX_MARKS && text.split(is_letter).any(|marks| marks.chars().count() > MAX_MARKS) {
        return Err(Error::range(format!(
            "text with more than {MAX_MARKS} combining marks in a row cannot be compared"
        )));
    }
    Ok(text)
}

impl Service for Collator {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            ("compare", [Item::Text(left), Item::Text(right)]) => {
                Ok((self.collator.compare(check_marks(left)?, check_marks(right)?) as i64).into())
            }
            _ => Err(Error::malformed()),
        }
    }
}
