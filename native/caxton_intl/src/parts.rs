//! Formatted text, as the typed parts of `formatToParts`.

use crate::value::{Value, entries};
use std::fmt;
use writeable::PartsWrite;

pub const LITERAL: &str = "literal";

#[derive(Clone, PartialEq)]
pub struct Part {
    pub kind: &'static str,
    pub text: String,
    /// One more property, such as the `source` of a part of a range.
    pub detail: Option<(&'static str, &'static str)>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Parts(pub Vec<Part>);

/// The parts of ICU4X's that enclose some text, the outermost first.
pub type Enclosing<'a> = &'a [writeable::Part];

impl Parts {
    pub fn of(kind: &'static str, text: &str) -> Self {
        let mut parts = Self::default();
        parts.push(kind, text);
        parts
    }

    /// Collects what `write` writes. `add` adds each piece of text under the type that it chooses.
    pub fn collect(add: Add, write: impl FnOnce(&mut Sink) -> fmt::Result) -> Self {
        let mut sink = Sink { parts: Self::default(), enclosing: Vec::new(), add };
        // The sink never fails.
        let _ = write(&mut sink);
        sink.parts
    }

    pub fn push(&mut self, kind: &'static str, text: &str) {
        self.push_with(kind, text, None);
    }

    /// Text joins the last part if that is of the same type.
    pub fn push_with(&mut self, kind: &'static str, text: &str, detail: Option<(&'static str, &'static str)>) {
        match self.0.last_mut() {
            Some(last) if last.kind == kind && last.detail == detail => last.text.push_str(text),
            _ if text.is_empty() => {}
            _ => self.0.push(Part { kind, text: text.into(), detail }),
        }
    }

    /// Adds text whose spaces and direction marks, at either end, are literals.
    pub fn push_padded(&mut self, kind: &'static str, text: &str) {
        let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{200e}' | '\u{200f}' | '\u{61c}');
        let rest = text.trim_start_matches(is_padding);
        let core = rest.trim_end_matches(is_padding);
        self.push(LITERAL, &text[..text.len() - rest.len()]);
        self.push(kind, core);
        self.push(LITERAL, &rest[core.len()..]);
    }

    pub fn append(&mut self, other: &Self) {
        other.0.iter().for_each(|part| self.push_with(part.kind, &part.text, part.detail));
    }

    pub fn with_detail(mut self, name: &'static str, value: &'static str) -> Self {
        self.0.iter_mut().for_each(|part| part.detail = Some((name, value)));
        self
    }

    pub fn text(&self) -> String {
        self.0.iter().map(|part| part.text.as_str()).collect()
    }

    /// Gives a list to a method whose name ends in `ToParts`, and text to any other.
    pub fn answer(self, method: &str) -> Value {
        if !method.ends_with("ToParts") {
            return self.text().into();
        }
        let entries = |part: Part| {
            let mut entries = entries!["type" => part.kind, "value" => part.text];
            entries.extend(part.detail.map(|(name, value)| (name, value.into())));
            Value::Map(entries)
        };
        self.0.into_iter().map(entries).collect()
    }
}

type Add = fn(&mut Parts, Enclosing<'_>, &str);

/// Adds text under the name of ICU4X's innermost part.
pub fn innermost(parts: &mut Parts, enclosing: Enclosing<'_>, text: &str) {
    parts.push(enclosing.last().map_or(LITERAL, |part| part.value), text);
}

pub struct Sink {
    parts: Parts,
    enclosing: Vec<writeable::Part>,
    add: Add,
}

impl fmt::Write for Sink {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        (self.add)(&mut self.parts, &self.enclosing, text);
        Ok(())
    }
}

impl PartsWrite for Sink {
    type SubPartsWrite = Self;

    fn with_part(&mut self, part: writeable::Part, mut write: impl FnMut(&mut Self) -> fmt::Result) -> fmt::Result {
        self.enclosing.push(part);
        let written = write(self);
        self.enclosing.pop();
        written
    }
}
