//! A locale's digits, separators and signs.

use crate::{
    data,
    locales::Resolved,
    parts::{Parts, innermost},
    request::Settings,
    value::{Error, Result},
};
use fixed_decimal::{Decimal, Sign};
use icu::{
    decimal::{
        DecimalFormatter,
        options::GroupingStrategy,
        provider::{Baked, DecimalDigitsV1, DecimalSymbolsV1},
    },
    locale::Locale,
};
use writeable::Writeable;

/// Resolves the option `numberingSystem`, and returns its value.
pub fn numbering_system(settings: &Settings<'_>, resolved: &mut Resolved) -> Result<String> {
    let known = |name: &str| data::load::<DecimalDigitsV1>(&Baked, &Locale::UNKNOWN, name).is_ok();
    match resolved.keyword("nu", settings.keyword("numberingSystem")?.as_deref(), known) {
        Some(system) => Ok(system),
        None => Ok(data::load::<DecimalSymbolsV1>(&Baked, &resolved.locale, "")?.get().numsys().into()),
    }
}

pub struct Symbols(DecimalFormatter);

impl Symbols {
    pub fn new(locale: &Locale, grouping: GroupingStrategy) -> Result<Self> {
        DecimalFormatter::try_new(locale.into(), grouping.into()).map(Self).map_err(Error::no_data)
    }

    pub fn unsigned(&self, number: &Decimal) -> Parts {
        let number = number.clone().with_sign(Sign::None);
        Parts::collect(innermost, |sink| self.0.format(&number).write_to_parts(sink))
    }

    /// Puts the locale's sign before or after `number`.
    pub fn signed(&self, sign: Sign, number: &Parts) -> Parts {
        let one = Decimal::from(1).with_sign(sign);
        let mut parts = Parts::default();
        for part in Parts::collect(innermost, |sink| self.0.format(&one).write_to_parts(sink)).0 {
            if part.kind == "integer" { parts.append(number) } else { parts.push_padded(part.kind, &part.text) }
        }
        parts
    }

    pub fn sign(&self, sign: Sign) -> Parts {
        self.signed(sign, &Parts::default())
    }
}
