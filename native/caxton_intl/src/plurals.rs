//! `Intl.PluralRules`.

use crate::{
    digits::{Digits, Number},
    locales::{Defaults, Resolved},
    request::Settings,
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use icu::plurals::{PluralCategory, PluralRuleType, PluralRulesWithRanges};

pub struct PluralRules {
    rules: PluralRulesWithRanges<icu::plurals::PluralRules>,
    digits: Digits,
    options: Entries,
}

impl PluralRules {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let resolved = Resolved::new(settings, defaults)?;
        let kind = settings.choice("type", &["cardinal", "ordinal"])?;
        let notation = settings.choice("notation", &["standard"])?;
        let rule_type = if kind == "ordinal" { PluralRuleType::Ordinal } else { PluralRuleType::Cardinal };
        let rules =
            PluralRulesWithRanges::try_new((&resolved.locale).into(), rule_type.into()).map_err(Error::no_data)?;
        let digits = Digits::new(settings, (0, 3), false)?;
        let categories = entries!["pluralCategories" => Value::from_iter(rules.rules().categories().map(name))];
        let first = entries!["locale" => resolved.tag(), "type" => kind, "notation" => notation];
        Ok(Self { options: [first, digits.around(categories)].concat(), rules, digits })
    }

    fn select(&self, number: &Item<'_>) -> Result<PluralCategory> {
        Ok(match Number::read(number)? {
            Number::Finite(number) => self.rules.rules().category_for(&self.digits.round(&number)),
            _ => PluralCategory::Other,
        })
    }
}

fn name(category: PluralCategory) -> &'static str {
    match category {
        PluralCategory::Zero => "zero",
        PluralCategory::One => "one",
        PluralCategory::Two => "two",
        PluralCategory::Few => "few",
        PluralCategory::Many => "many",
        PluralCategory::Other => "other",
    }
}

impl Service for PluralRules {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            ("select", [number]) => Ok(name(self.select(number)?).into()),
            ("selectRange", [Item::Text("NaN"), _] | [_, Item::Text("NaN")]) => {
                Err(Error::range("a range cannot begin or end with NaN"))
            }
            ("selectRange", [start, end]) => {
                Ok(name(self.rules.resolve_range(self.select(start)?, self.select(end)?)).into())
            }
            _ => Err(Error::malformed()),
        }
    }
}
