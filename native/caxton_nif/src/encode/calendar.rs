//! Elixir's dates and times, as its own `to_iso8601/1` writes them.

use crate::atoms;
use rustler::{Atom, Decoder, Term};

/// `None` for any other struct, and for another calendar.
pub fn iso8601(name: Atom, term: Term<'_>) -> Option<String> {
    if field::<Atom>(term, atoms::calendar())? != atoms::iso() {
        None
    } else if name == atoms::date() {
        date(term)
    } else if name == atoms::time() {
        time(term)
    } else if name == atoms::naive_datetime() {
        Some(format!("{}T{}", date(term)?, time(term)?))
    } else if name == atoms::datetime() {
        Some(format!("{}T{}{}", date(term)?, time(term)?, offset(term)?))
    } else {
        None
    }
}

fn field<'a, T: Decoder<'a>>(term: Term<'a>, name: Atom) -> Option<T> {
    term.map_get(name).and_then(Term::decode).ok()
}

fn date(term: Term<'_>) -> Option<String> {
    let [year, month, day] = [atoms::year(), atoms::month(), atoms::day()].map(|name| field::<i32>(term, name));
    let sign = if year? < 0 { "-" } else { "" };
    Some(format!("{sign}{:04}-{:02}-{:02}", year?.unsigned_abs(), month?, day?))
}

fn time(term: Term<'_>) -> Option<String> {
    let [hour, minute, second] = [atoms::hour(), atoms::minute(), atoms::second()].map(|name| field::<u8>(term, name));
    let (microseconds, precision) = field::<(u32, usize)>(term, atoms::microsecond())?;
    let mut text = format!("{:02}:{:02}:{:02}.{microseconds:06}", hour?, minute?, second?);
    text.truncate(if precision == 0 { 8 } else { 9 + precision.min(6) });
    Some(text)
}

fn offset(term: Term<'_>) -> Option<String> {
    let seconds =
        i64::from(field::<i32>(term, atoms::utc_offset())?) + i64::from(field::<i32>(term, atoms::std_offset())?);
    if seconds == 0 && field::<&str>(term, atoms::time_zone())? == "Etc/UTC" {
        return Some("Z".into());
    }
    let (sign, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 60);
    Some(format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60))
}
