//! What a guest's `Intl`, `toLocale…` methods and local time need: ICU4X's locale data and the IANA time zones.
//!
//! The data is too large for a sandbox's memory, so this runs on the host. Every request comes from a guest that is not
//! trusted. Its size is bounded, it costs fuel, and a bad one gets an error for an answer.
//!
//! A request is a sequence on the wire: a list of settings, a method's name, and the method's arguments. The settings
//! are a service's name, and then the names and values of its options. An answer is `[error, value]`, in which `error`
//! is `null` or the name of a JavaScript error whose message is the value.

mod case;
mod collator;
mod cron;
mod data;
mod date;
mod digits;
mod list;
mod locale;
mod locales;
mod number;
mod parts;
mod plurals;
mod relative_time;
mod request;
mod segmenter;
mod value;
mod zone;

pub use cron::next_ring;
pub use locales::Defaults;

use caxton_wire::abi::MAX_INTL_REQUEST;
use request::{Request, Settings};
use std::panic::{AssertUnwindSafe, catch_unwind};
use value::{Error, Result, Service, Value};

/// How many services a call keeps ready.
const KEPT: usize = 16;

/// A unit of fuel stands for about a nanosecond of the host's work.
const FUEL_TO_BUILD: u64 = 4_000;
const FUEL_TO_CALL: u64 = 500;
const FUEL_PER_BYTE: u64 = 10;

/// The services that one call has used. No two calls share any, so fuel does not depend on what others have done.
pub struct Session {
    defaults: Defaults,
    /// Each with its settings as they were on the wire, the newest last.
    services: Vec<(Vec<u8>, Box<dyn Service>)>,
}

pub struct Answer {
    pub wire: Vec<u8>,
    pub fuel: u64,
}

impl Session {
    pub fn new(defaults: Defaults) -> Self {
        Self { defaults, services: Vec::new() }
    }

    pub fn answer(&mut self, request: &[u8]) -> Answer {
        let mut fuel = FUEL_TO_CALL + FUEL_PER_BYTE * request.len().min(MAX_INTL_REQUEST) as u64;
        // A service does not change once it is built, so a panic in ICU4X leaves nothing half done.
        let outcome = catch_unwind(AssertUnwindSafe(|| self.serve(request, &mut fuel)))
            .unwrap_or_else(|_| Err(Error::range("the locale library failed on this input")));
        let wire = value::to_wire(&outcome);
        Answer { fuel: fuel + FUEL_PER_BYTE * wire.len() as u64, wire }
    }

    fn serve(&mut self, wire: &[u8], fuel: &mut u64) -> Result<Value> {
        let request = Request::read(wire)?;
        let index = match self.services.iter().position(|(key, _)| key == request.settings) {
            Some(index) => index,
            None => {
                *fuel += FUEL_TO_BUILD;
                let service = build(&Settings::read(request.settings)?, &self.defaults)?;
                if self.services.len() == KEPT {
                    self.services.remove(0);
                }
                self.services.push((request.settings.into(), service));
                self.services.len() - 1
            }
        };
        match request.method {
            "check" => Ok(Value::Null),
            method => self.services[index].1.call(method, &request.arguments),
        }
    }
}

fn build(settings: &Settings<'_>, defaults: &Defaults) -> Result<Box<dyn Service>> {
    Ok(match settings.service {
        "Case" => Box::new(case::Case::new(settings, defaults)?),
        "Collator" => Box::new(collator::Collator::new(settings, defaults)?),
        "DateTimeFormat" => Box::new(date::DateTimeFormat::new(settings, defaults)?),
        "Defaults" => Box::new(defaults.clone()),
        "ListFormat" => Box::new(list::ListFormat::new(settings, defaults)?),
        "Locale" => Box::new(locale::Locale::new(settings)?),
        "Locales" => Box::new(locales::Locales::new(settings)?),
        "NumberFormat" => Box::new(number::NumberFormat::new(settings, defaults)?),
        "PluralRules" => Box::new(plurals::PluralRules::new(settings, defaults)?),
        "RelativeTimeFormat" => Box::new(relative_time::RelativeTimeFormat::new(settings, defaults)?),
        "Segmenter" => Box::new(segmenter::Segmenter::new(settings, defaults)?),
        _ => return Err(Error::malformed()),
    })
}
