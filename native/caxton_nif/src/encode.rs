//! Converts terms to the wire. A term with no exact form there is refused, and the error gives its path.

mod advice;
mod calendar;

use crate::atoms;
use caxton_sandbox::{Fault, Kind, Lane};
use caxton_wire::{MAX_DEPTH, MAX_DIGITS, MAX_WIRE_DEPTH, Path, TooLarge, Writer};
use rustler::{Atom, BigInt, Binary, MapIterator, Term, TermType, types::atom};
use std::borrow::Cow;

/// The most bytes that a NIF decodes on a normal scheduler.
pub const QUICK_BYTES: usize = 16 << 10;
/// The most that it encodes there. The time goes by the number of values more than by their size.
pub const QUICK_OUTPUT: usize = 64 << 10;
const QUICK_VALUES: usize = 4096;

pub enum Error {
    /// Try again on a dirty scheduler.
    Slow,
    Refused(Fault),
}

/// `root` is what errors call the term. `envelope` is the number of outer levels
/// that are ours, and so do not count as nesting.
pub fn term(term: Term<'_>, root: &str, envelope: usize, limit: usize, lane: Lane) -> Result<Vec<u8>, Error> {
    let limit_here = if lane == Lane::Quick { limit.min(QUICK_OUTPUT) } else { limit };
    let mut encoder = Encoder {
        writer: Writer::new(limit_here),
        lane,
        values: 0,
        levels: MAX_DEPTH.saturating_add(envelope).min(MAX_WIRE_DEPTH),
    };
    match encoder.value(term) {
        Ok(()) => Ok(encoder.writer.finish()),
        Err(Stop::Slow) => Err(Error::Slow),
        Err(Stop::TooLarge) if limit_here < limit => Err(Error::Slow),
        Err(Stop::TooLarge) => {
            Err(Error::Refused(Fault::too_large(Kind::InputTooLarge, &format!("the {root}"), limit)))
        }
        Err(Stop::Cannot(what, path)) => {
            Err(Error::Refused(Fault::new(Kind::InvalidInput, format!("{} {what}", path.from_root(root)))))
        }
    }
}

enum Stop {
    Slow,
    TooLarge,
    Cannot(String, Path),
}

impl From<TooLarge> for Stop {
    fn from(_: TooLarge) -> Self {
        Self::TooLarge
    }
}

impl Stop {
    fn cannot(what: impl Into<String>) -> Self {
        Self::Cannot(what.into(), Path::default())
    }

    fn not_data(what: &str) -> Self {
        Self::cannot(format!("is {what}, which is not JSON data"))
    }

    fn inside(mut self, step: impl FnOnce(&mut Path)) -> Self {
        if let Self::Cannot(_, path) = &mut self {
            step(path);
        }
        self
    }
}

struct Encoder {
    writer: Writer,
    lane: Lane,
    /// How many have been begun.
    values: usize,
    levels: usize,
}

impl Encoder {
    fn value(&mut self, term: Term<'_>) -> Result<(), Stop> {
        self.values += 1;
        if self.values > QUICK_VALUES && self.lane == Lane::Quick {
            return Err(Stop::Slow);
        }
        if atom::nil() == term {
            return Ok(self.writer.null()?);
        }
        match term.get_type() {
            TermType::Binary => {
                let text = self.text(term)?;
                Ok(self.writer.text(text)?)
            }
            TermType::Integer => match term.decode() {
                Ok(small) => Ok(self.writer.int(small)?),
                Err(_) => {
                    let digits = self.digits(term)?;
                    Ok(self.writer.big(&digits)?)
                }
            },
            TermType::Float => Ok(self.writer.float(term.decode().unwrap_or_default())?),
            TermType::Atom => match term.decode() {
                Ok(bool) => Ok(self.writer.bool(bool)?),
                Err(_) => Ok(self.writer.text(&atom_name(term))?),
            },
            TermType::List => self.nested(Writer::list, |encoder| encoder.elements(term)),
            TermType::Map => match term.map_get(atoms::struct_()).and_then(Term::decode) {
                Ok(name) => self.structure(name, term),
                Err(_) => self.nested(Writer::map, |encoder| encoder.entries(term)),
            },
            TermType::Tuple => {
                Err(Stop::cannot(format!("is a tuple, which is not JSON data; {}", advice::tuple(term))))
            }
            TermType::Fun => Err(Stop::not_data("a function")),
            TermType::Pid => Err(Stop::not_data("a pid")),
            TermType::Port => Err(Stop::not_data("a port")),
            TermType::Ref => Err(Stop::not_data("a reference")),
            _ => Err(Stop::not_data("a bitstring")),
        }
    }

    fn text<'a>(&self, term: Term<'a>) -> Result<&'a str, Stop> {
        let bytes = term.decode::<Binary>().map_err(|_| Stop::not_data("a bitstring"))?.as_slice();
        // The size is checked first, because checking UTF-8 takes time.
        if bytes.len() > self.writer.room() {
            return Err(Stop::TooLarge);
        }
        str::from_utf8(bytes).map_err(|_| Stop::cannot("is a binary that is not UTF-8 text; encode it as Base64"))
    }

    fn digits(&self, integer: Term<'_>) -> Result<String, Stop> {
        if let Ok(medium) = integer.decode::<u64>() {
            return Ok(medium.to_string());
        }
        if self.lane == Lane::Quick {
            return Err(Stop::Slow);
        }
        // Printing a huge integer is slow, so its bits are checked first. A digit takes less than four bits.
        let big = integer.decode::<BigInt>().ok().filter(|big| big.bits() <= 4 * MAX_DIGITS as u64);
        big.map(|big| big.to_string())
            .filter(|digits| digits.trim_start_matches('-').len() <= MAX_DIGITS)
            .ok_or_else(|| Stop::cannot(format!("is an integer of more than {MAX_DIGITS} digits")))
    }

    fn nested(
        &mut self,
        open: fn(&mut Writer) -> Result<(), TooLarge>,
        fill: impl FnOnce(&mut Self) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        self.levels =
            self.levels.checked_sub(1).ok_or_else(|| Stop::cannot(format!("is nested more than {MAX_DEPTH} deep")))?;
        open(&mut self.writer)?;
        fill(self)?;
        self.writer.end();
        self.levels += 1;
        Ok(())
    }

    fn elements(&mut self, mut list: Term<'_>) -> Result<(), Stop> {
        let mut index = 0;
        while let Ok((head, tail)) = list.list_get_cell() {
            self.value(head).map_err(|stop| stop.inside(|path| path.in_index(index)))?;
            (list, index) = (tail, index + 1);
        }
        if list.is_empty_list() { Ok(()) } else { Err(Stop::not_data("an improper list")) }
    }

    fn entries(&mut self, map: Term<'_>) -> Result<(), Stop> {
        // Two keys can have the same text only if their types differ, as `:a` and `"a"` do.
        let (mut first_type, mut mixed) = (None, false);
        for (key, value) in MapIterator::new(map).into_iter().flatten() {
            let key_type = key.get_type();
            mixed |= *first_type.get_or_insert(key_type) != key_type;
            let name = self.key(key)?;
            self.writer.text(&name)?;
            self.value(value).map_err(|stop| stop.inside(|path| path.in_key(&name)))?;
        }
        if mixed { self.refuse_repeated_keys(map) } else { Ok(()) }
    }

    fn refuse_repeated_keys(&self, map: Term<'_>) -> Result<(), Stop> {
        let unlimited = Self { writer: Writer::new(usize::MAX), ..*self };
        let mut names = std::collections::HashSet::new();
        for (key, _) in MapIterator::new(map).into_iter().flatten() {
            if let Some(name) = names.replace(unlimited.key(key)?) {
                return Err(
                    Stop::cannot("is given twice, by keys of different types").inside(|path| path.in_key(&name))
                );
            }
        }
        Ok(())
    }

    fn key<'a>(&self, key: Term<'a>) -> Result<Cow<'a, str>, Stop> {
        let refused = || Stop::cannot("has a key that is not text, an atom, an integer, a date or a time");
        match key.get_type() {
            TermType::Binary => {
                self.text(key).map(Cow::from).map_err(|stop| if let Stop::Cannot(..) = stop { refused() } else { stop })
            }
            TermType::Atom => Ok(atom_name(key).into()),
            TermType::Integer => {
                key.decode::<i64>().map(|int| int.to_string()).or_else(|_| self.digits(key)).map(Cow::from)
            }
            TermType::Map => {
                let name = key.map_get(atoms::struct_()).and_then(Term::decode).ok();
                name.and_then(|name| calendar::iso8601(name, key)).map(Cow::from).ok_or_else(refused)
            }
            _ => Err(refused()),
        }
    }

    /// A struct's fields are often private, so only those that we know can cross. Elixir applies `Caxton.Encoder` to the
    /// others after this refusal, and tries again.
    fn structure(&mut self, name: Atom, term: Term<'_>) -> Result<(), Stop> {
        if name == atoms::bytes()
            && let Ok(bytes) = term.map_get(atoms::data()).and_then(Term::decode::<Binary>)
        {
            return Ok(self.writer.bytes(&bytes)?);
        }
        let Some(text) = calendar::iso8601(name, term) else {
            let name = atom_name(name.to_term(term.get_env()));
            let name = name.trim_start_matches("Elixir.");
            let advice = advice::structure(name);
            return Err(Stop::cannot(format!("is a %{name}{{}} struct, which is not JSON data; {advice}")));
        };
        Ok(self.writer.text(&text)?)
    }
}

fn atom_name(atom: Term<'_>) -> String {
    // Before NIF version 2.17, an atom beyond Latin-1 can be read only from its external form.
    atom.atom_to_string().unwrap_or_else(|_| {
        const SMALL_ATOM_UTF8: u8 = 119;
        let external = atom.to_binary();
        String::from_utf8_lossy(&external[if external[1] == SMALL_ATOM_UTF8 { 3 } else { 4 }..]).into_owned()
    })
}
