//! Elixir's dates and times, as its own `to_iso8601/1` writes them.

use crate::atoms;
use rustler::{Atom, Decoder, Term};

/// `None` for any other struct, and for another calendar.
pub fn iso8601(name: Atom, term: Term<'_>) -> Option<String> {
    let zoned = name == atoms::datetime();
    let both = zoned || name == atoms::naive_datetime();
    if field::<Atom>(term, atoms::calendar())? != atoms::iso()
        || !(both || name == atoms::date() || name == atoms::time())
    {
        return None;
    }
    let mut text = String::with_capacity(40);
    if name != atoms::time() {
        date(term, &mut text)?;
    }
    if both {
        text.push('T');
    }
    if name != atoms::date() {
        time(term, &mut text)?;
    }
    if zoned {
        offset(term, &mut text)?;
    }
    Some(text)
}

fn field<'a, T: Decoder<'a>>(term: Term<'a>, name: Atom) -> Option<T> {
    term.map_get(name).and_then(Term::decode).ok()
}

/// Every message has a timestamp, and `format!` would be most of its cost.
fn push(text: &mut String, before: &str, number: u32, width: u32) {
    text.push_str(before);
    for place in (0..width.max(number.checked_ilog10().unwrap_or(0) + 1)).rev() {
        text.push(char::from(b'0' + (number / 10_u32.pow(place) % 10) as u8));
    }
}

fn date(term: Term<'_>, text: &mut String) -> Option<()> {
    let year = field::<i32>(term, atoms::year())?;
    push(text, if year < 0 { "-" } else { "" }, year.unsigned_abs(), 4);
    push(text, "-", field(term, atoms::month())?, 2);
    push(text, "-", field(term, atoms::day())?, 2);
    Some(())
}

fn time(term: Term<'_>, text: &mut String) -> Option<()> {
    push(text, "", field(term, atoms::hour())?, 2);
    push(text, ":", field(term, atoms::minute())?, 2);
    push(text, ":", field(term, atoms::second())?, 2);
    if let (microseconds, precision @ 1..) = field::<(u32, u32)>(term, atoms::microsecond())? {
        push(text, ".", microseconds / 10_u32.pow(6 - precision.min(6)), precision.min(6));
    }
    Some(())
}

fn offset(term: Term<'_>, text: &mut String) -> Option<()> {
    let seconds = field::<i32>(term, atoms::utc_offset())?.checked_add(field(term, atoms::std_offset())?)?;
    if seconds == 0 && field::<&str>(term, atoms::time_zone())? == "Etc/UTC" {
        text.push('Z');
    } else {
        push(text, if seconds < 0 { "-" } else { "+" }, seconds.unsigned_abs() / 3600, 2);
        push(text, ":", seconds.unsigned_abs() / 60 % 60, 2);
    }
    Some(())
}
