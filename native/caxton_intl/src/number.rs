//! `Intl.NumberFormat`.

mod currency;
pub mod notation;
pub mod symbols;
mod unit;

use crate::{
    data::{self, Experimental},
    digits::{Digits, Number},
    locales::{Defaults, Resolved},
    parts::Parts,
    request::Settings,
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use fixed_decimal::Sign;
use icu::{
    decimal::options::GroupingStrategy,
    experimental::dimension::provider::percent::DecimalPercentV1,
    locale::Locale,
    plurals::{PluralOperands, PluralRules},
};
use icu_pattern::{DoublePlaceholderKey, PatternItem};
use icu_provider::DataPayload;
use notation::{NOTATIONS, Notation};
use symbols::Symbols;

enum Style {
    Decimal,
    Percent(DataPayload<DecimalPercentV1>),
    CurrencySymbol(currency::Symbol),
    CurrencyName(currency::Name),
    Unit(unit::Unit),
}

impl Style {
    /// Also returns its resolved options, and its usual least and most digits in the fraction.
    fn new(settings: &Settings<'_>, locale: &Locale, standard: bool) -> Result<(Self, Entries, (i16, i16))> {
        let name = settings.choice("style", &["decimal", "percent", "currency", "unit"])?;
        let needed = |option| Error::of_type(format!("the style {name:?} needs the option {option}"));
        let code = settings.text("currency").map(currency::check_code).transpose()?;
        let display = settings.choice("currencyDisplay", &["symbol", "code", "narrowSymbol", "name"])?;
        let sign = settings.choice("currencySign", &["standard", "accounting"])?;
        let unit = settings.text("unit").map(unit::check).transpose()?;
        let unit_display = settings.choice("unitDisplay", &["short", "narrow", "long"])?;
        Ok(match name {
            "currency" => {
                let code = code.ok_or_else(|| needed("currency"))?;
                let digits = currency::fraction_digits(&code)?;
                let style = match display {
                    "name" => Self::CurrencyName(currency::Name::new(locale, &code)?),
                    _ => Self::CurrencySymbol(currency::Symbol::new(locale, &code, display, sign == "accounting")?),
                };
                let options =
                    entries!["style" => name, "currency" => code, "currencyDisplay" => display, "currencySign" => sign];
                (style, options, if standard { (digits, digits) } else { (0, 3) })
            }
            "unit" => {
                let unit = unit.ok_or_else(|| needed("unit"))?;
                let options = entries!["style" => name, "unit" => unit, "unitDisplay" => unit_display];
                (Self::Unit(unit::Unit::new(locale, unit, unit_display)?), options, (0, 3))
            }
            "percent" => (Self::Percent(data::load(&Experimental, locale, "")?), entries!["style" => name], (0, 0)),
            _ => (Self::Decimal, entries!["style" => name], (0, 3)),
        })
    }
}

pub struct NumberFormat {
    style: Style,
    notation: Notation,
    digits: Digits,
    sign_display: &'static str,
    symbols: Symbols,
    rules: PluralRules,
    options: Entries,
}

impl NumberFormat {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let mut resolved = Resolved::new(settings, defaults)?;
        let system = symbols::numbering_system(settings, &mut resolved)?;
        let locale = &resolved.locale;
        let notation = settings.choice("notation", NOTATIONS)?;
        let (style, style_options, usual_digits) = Style::new(settings, locale, notation == "standard")?;
        let compact = notation == "compact";
        let digits = Digits::new(settings, usual_digits, compact)?;
        let compact_display = settings.choice("compactDisplay", &["short", "long"])?;
        let (grouping, strategy) = grouping(settings, compact)?;
        let sign_display = settings.choice("signDisplay", &["auto", "never", "always", "exceptZero", "negative"])?;
        let own = entries![
            "useGrouping" => grouping,
            "notation" => notation,
            "compactDisplay" => compact.then_some(compact_display),
            "signDisplay" => sign_display,
        ];
        let first = entries!["locale" => resolved.tag(), "numberingSystem" => system];
        Ok(Self {
            options: [first, style_options, digits.around(own)].concat(),
            style,
            notation: Notation::new(notation, compact_display, locale)?,
            digits,
            sign_display,
            symbols: Symbols::new(locale, strategy)?,
            rules: PluralRules::try_new_cardinal(locale.into()).map_err(Error::no_data)?,
        })
    }

    fn format(&self, number: Number) -> Parts {
        // A count that is "other" in every language stands for what is not finite.
        let many = PluralOperands::from(100_u32);
        let (parts, count, negative, zero) = match number {
            Number::NaN => (Parts::of("nan", "NaN"), many, false, true),
            Number::Infinite { negative } => (Parts::of("infinity", "∞"), many, negative, false),
            Number::Finite(mut number) => {
                if let Style::Percent(_) = self.style {
                    number.absolute.multiply_pow10(2);
                }
                let scaled = self.notation.scale(&number, &self.digits);
                let parts = self.notation.write(&scaled, &self.symbols, &self.rules);
                (parts, (&scaled.value()).into(), number.sign == Sign::Negative, scaled.significand.is_zero())
            }
        };
        let sign = match self.sign_display {
            "never" => Sign::None,
            "exceptZero" | "negative" if zero => Sign::None,
            _ if negative => Sign::Negative,
            "always" | "exceptZero" => Sign::Positive,
            _ => Sign::None,
        };
        self.decorate(sign, &parts, count)
    }

    fn decorate(&self, sign: Sign, number: &Parts, count: PluralOperands) -> Parts {
        match &self.style {
            Style::Decimal => self.symbols.signed(sign, number),
            Style::Unit(unit) => unit.write(&self.symbols.signed(sign, number), count, &self.rules),
            Style::CurrencyName(name) => name.write(&self.symbols.signed(sign, number), count, &self.rules),
            Style::CurrencySymbol(symbol) => symbol.write(sign, number, &self.symbols),
            Style::Percent(patterns) if sign == Sign::None => {
                notation::fill(&patterns.get().unsigned_pattern, "percentSign", number)
            }
            Style::Percent(patterns) => {
                let mut parts = Parts::default();
                for item in patterns.get().signed_pattern.iter() {
                    match item {
                        PatternItem::Literal(text) => parts.push_padded("percentSign", text),
                        PatternItem::Placeholder(DoublePlaceholderKey::Place0) => parts.append(number),
                        PatternItem::Placeholder(DoublePlaceholderKey::Place1) => {
                            parts.append(&self.symbols.sign(sign))
                        }
                    }
                }
                parts
            }
        }
    }
}

fn grouping(settings: &Settings<'_>, compact: bool) -> Result<(Value, GroupingStrategy)> {
    let name = match settings.get("useGrouping") {
        Some(Item::Bool(false)) => return Ok((false.into(), GroupingStrategy::Never)),
        Some(Item::Bool(true)) => "always",
        None | Some(Item::Text("true" | "false")) => {
            if compact {
                "min2"
            } else {
                "auto"
            }
        }
        Some(_) => settings.choice("useGrouping", &["auto", "min2", "always"])?,
    };
    let strategy = match name {
        "always" => GroupingStrategy::Always,
        "min2" => GroupingStrategy::Min2,
        _ => GroupingStrategy::Auto,
    };
    Ok((name.into(), strategy))
}

impl Service for NumberFormat {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        match (method, arguments) {
            ("resolvedOptions", []) => Ok(Value::Map(self.options.clone())),
            ("format" | "formatToParts", [number]) => Ok(self.format(Number::read(number)?).answer(method)),
            _ => Err(Error::malformed()),
        }
    }
}
