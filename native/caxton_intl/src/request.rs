//! Reads a request, and checks options as ECMA-402 does.

use crate::value::{Error, Result};
use caxton_wire::{Item, Malformed, Reader, abi::MAX_INTL_REQUEST};

/// The most bytes of locales and options.
const MAX_SETTINGS: usize = 2048;
const MAX_ARGUMENTS: usize = 10_000;

pub const WIDTHS: &[&str] = &["long", "short", "narrow"];

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Self {
        Self::malformed()
    }
}

pub struct Request<'a> {
    pub settings: &'a [u8],
    pub method: &'a str,
    pub arguments: Vec<Item<'a>>,
}

impl<'a> Request<'a> {
    pub fn read(wire: &'a [u8]) -> Result<Self> {
        if wire.len() > MAX_INTL_REQUEST {
            return Err(Error::range(format!("Intl takes at most {MAX_INTL_REQUEST} bytes of text at once")));
        }
        let mut reader = Reader::new(wire);
        while reader.item()? != Item::End && reader.position() <= MAX_SETTINGS {}
        if reader.position() > MAX_SETTINGS {
            return Err(Error::range(format!("the locales and options are longer than {MAX_SETTINGS} bytes")));
        }
        let settings = &wire[..reader.position()];
        let Item::Text(method) = reader.item()? else { return Err(Error::malformed()) };
        let mut arguments = Vec::new();
        while reader.position() < wire.len() {
            if arguments.len() == MAX_ARGUMENTS {
                return Err(Error::range(format!("Intl takes at most {MAX_ARGUMENTS} items at once")));
            }
            arguments.push(reader.item()?);
        }
        Ok(Self { settings, method, arguments })
    }
}

pub struct Settings<'a> {
    pub service: &'a str,
    /// The name `locale` may come more than once.
    options: Vec<(&'a str, Item<'a>)>,
}

impl<'a> Settings<'a> {
    pub fn read(wire: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(wire);
        let (Item::List, Item::Text(service)) = (reader.item()?, reader.item()?) else {
            return Err(Error::malformed());
        };
        let mut options = Vec::new();
        while let Some(name) = reader.key()? {
            options.push((name, reader.item()?));
        }
        Ok(Self { service, options })
    }

    pub fn locales(&self) -> impl Iterator<Item = &'a str> {
        self.options.iter().filter_map(|option| match option {
            ("locale", Item::Text(tag)) => Some(*tag),
            _ => None,
        })
    }

    pub fn get(&self, name: &str) -> Option<&Item<'a>> {
        self.options.iter().find(|(given, _)| *given == name).map(|(_, value)| value)
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        if let Some(Item::Text(text)) = self.get(name) { Some(text) } else { None }
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        if let Some(Item::Bool(flag)) = self.get(name) { Some(*flag) } else { None }
    }

    pub fn one_of(&self, name: &str, allowed: &[&'static str]) -> Result<Option<&'static str>> {
        let Some(given) = self.text(name) else { return Ok(None) };
        match allowed.iter().find(|known| **known == given) {
            Some(known) => Ok(Some(known)),
            None => Err(Error::range(format!("the option {name} is {given:?}, and must be one of {allowed:?}"))),
        }
    }

    /// The first of `allowed` is the default.
    pub fn choice(&self, name: &str, allowed: &[&'static str]) -> Result<&'static str> {
        Ok(self.one_of(name, allowed)?.unwrap_or(allowed[0]))
    }

    pub fn integer(&self, name: &str, least: i16, most: i16) -> Result<Option<i16>> {
        match self.get(name) {
            None => Ok(None),
            Some(Item::Float(number)) if (least.into()..=most.into()).contains(number) => Ok(Some(*number as i16)),
            Some(_) => Err(Error::range(format!("the option {name} must be from {least} to {most}"))),
        }
    }

    /// An option whose value has the form of a locale's keyword, such as a calendar's name. It is put in lower case.
    pub fn keyword(&self, name: &str) -> Result<Option<String>> {
        let Some(given) = self.text(name) else { return Ok(None) };
        let is_subtag = |part: &str| (3..=8).contains(&part.len()) && part.bytes().all(|b| b.is_ascii_alphanumeric());
        if !given.split('-').all(is_subtag) {
            return Err(Error::range(format!("{given:?} is not a well-formed {name}")));
        }
        Ok(Some(given.to_ascii_lowercase()))
    }
}
