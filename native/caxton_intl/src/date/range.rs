//! Writes a range of dates. ICU4X lays it out, and each field is then written as it would be alone.

use crate::parts::{LITERAL, Part, Parts};

/// Returns nothing if the layout has a field that the two ends lack, or has a number where they have a name.
pub fn fill(layout: &Parts, start: &Parts, end: &Parts) -> Option<Parts> {
    let side = |part: &Part| part.detail.map_or("shared", |(_, source)| source);
    // A field that is written once belongs to both ends, and so does a literal that is not within one end.
    let source_at = |index: usize| {
        let is_repeated = |part: &&Part| layout.0.iter().filter(|other| other.kind == part.kind).count() > 1;
        layout.0.get(index).filter(is_repeated).map(side)
    };
    let is_number = |part: &Part| part.text.chars().all(char::is_numeric);
    let mut parts = Parts::default();
    for (index, part) in layout.0.iter().enumerate() {
        let (text, source) = if part.kind == LITERAL {
            let before = index.checked_sub(1).and_then(source_at);
            (&part.text, before.filter(|_| before == source_at(index + 1)))
        } else {
            let own = if side(part) == "endRange" { end } else { start };
            (
                &own.0.iter().find(|own| own.kind == part.kind && is_number(own) == is_number(part))?.text,
                source_at(index),
            )
        };
        parts.push_with(part.kind, text, Some(("source", source.unwrap_or("shared"))));
    }
    Some(parts)
}

/// Writes both ends in full.
pub fn join(start: Parts, end: Parts) -> Parts {
    let mut parts = start.with_detail("source", "startRange");
    parts.push_with(LITERAL, "\u{2009}–\u{2009}", Some(("source", "shared")));
    parts.append(&end.with_detail("source", "endRange"));
    parts
}
