//! `Intl.ListFormat`.

use crate::{
    locales::{Defaults, Resolved},
    parts::{Parts, innermost},
    request::{Settings, WIDTHS},
    value::{Entries, Error, Result, Service, Value, entries},
};
use caxton_wire::Item;
use icu::list::{
    ListFormatter,
    options::{ListFormatterOptions, ListLength},
};
use writeable::Writeable;

pub struct ListFormat {
    formatter: ListFormatter,
    options: Entries,
}

impl ListFormat {
    pub fn new(settings: &Settings<'_>, defaults: &Defaults) -> Result<Self> {
        let resolved = Resolved::new(settings, defaults)?;
        let kind = settings.choice("type", &["conjunction", "disjunction", "unit"])?;
        let style = settings.choice("style", WIDTHS)?;
        let options = ListFormatterOptions::default().with_length(match style {
            "long" => ListLength::Wide,
            "short" => ListLength::Short,
            _ => ListLength::Narrow,
        });
        let make = match kind {
            "conjunction" => ListFormatter::try_new_and,
            "disjunction" => ListFormatter::try_new_or,
            _ => ListFormatter::try_new_unit,
        };
        Ok(Self {
            formatter: make((&resolved.locale).into(), options).map_err(Error::no_data)?,
            options: entries!["locale" => resolved.tag(), "type" => kind, "style" => style],
        })
    }
}

impl Service for ListFormat {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value> {
        if method == "resolvedOptions" {
            return Ok(Value::Map(self.options.clone()));
        }
        let items = arguments.iter().filter_map(|item| if let Item::Text(text) = item { Some(*text) } else { None });
        Ok(Parts::collect(innermost, |sink| self.formatter.format(items).write_to_parts(sink)).answer(method))
    }
}
