//! Asks the host for what needs locale data or time zones. `caxton_intl` describes the requests.

use crate::{decode, encode, host};
use caxton_wire::{
    Item, Reader, Writer,
    abi::{MAX_INTL_REQUEST, channel, slot},
};
use rquickjs::{Array, Ctx, Exception, Result, Value, function::Rest};
use std::cell::Cell;

const DAY: i64 = 86_400_000;

/// What the host has said about this call's locale and zone.
#[derive(Clone, Copy, Default, PartialEq)]
struct Known {
    english: Option<bool>,
    /// An offset from UTC, and the times from and until which it holds, in milliseconds.
    period: [i64; 3],
}

thread_local!(static KNOWN: Cell<Known> = const { Cell::new(Known { english: None, period: [0; 3] }) });

/// A snapshot can hold what was known in the call that made it.
pub fn forget() {
    // Writing would copy a page of the snapshot.
    if KNOWN.get() != Known::default() {
        KNOWN.take();
    }
}

pub fn request<'js>(ctx: Ctx<'js>, settings: Array<'js>, rest: Rest<Value<'js>>) -> Result<Value<'js>> {
    let too_large =
        || Exception::throw_range(&ctx, &format!("Intl takes at most {MAX_INTL_REQUEST} bytes of text at once"));
    let mut writer = Writer::new(MAX_INTL_REQUEST);
    let write = |writer: &mut Writer, value: &Value<'js>| {
        let written = match (value.as_bool(), value.as_number().filter(|number| number.is_finite())) {
            (Some(flag), _) => writer.bool(flag),
            (_, Some(number)) => writer.float(number),
            _ => encode::with_bytes(value, |bytes| writer.text(&encode::well_formed(bytes)))?,
        };
        written.map_err(|_| too_large())
    };
    writer.list().map_err(|_| too_large())?;
    settings.iter().try_for_each(|value| write(&mut writer, &value?))?;
    writer.end();
    rest.iter().try_for_each(|value| write(&mut writer, value))?;
    host::output(channel::INTL, &writer.finish());

    let answer: Array = decode::slot(&ctx, slot::INTL)?.get()?;
    match answer.get::<Option<String>>(0)?.as_deref() {
        None => answer.get(1),
        Some("TypeError") => Err(Exception::throw_type(&ctx, &answer.get::<String>(1)?)),
        Some(_) => Err(Exception::throw_range(&ctx, &answer.get::<String>(1)?)),
    }
}

/// Calls a method of the service `Defaults`, and gives `read` the answer's items from its value on.
fn ask_defaults<T>(method: &str, time: Option<i64>, read: impl FnOnce(&mut Reader<'_>) -> T) -> T {
    let mut writer = Writer::new(usize::MAX);
    let _ = writer.list().and_then(|()| writer.text("Defaults"));
    writer.end();
    let _ = writer.text(method).and_then(|()| time.map_or(Ok(()), |time| writer.float(time as f64)));
    host::output(channel::INTL, &writer.finish());
    host::with_input(slot::INTL, |answer| {
        let mut reader = Reader::new(answer);
        let _list_and_error = (reader.item(), reader.item());
        read(&mut reader)
    })
}

/// Whether the call's locale is English, with no keywords.
pub fn is_english() -> bool {
    KNOWN.get().english.unwrap_or_else(|| {
        let english = ask_defaults("isEnglish", None, |reader| reader.item() == Ok(Item::Bool(true)));
        KNOWN.set(Known { english: Some(english), ..KNOWN.get() });
        english
    })
}

/// Returns the milliseconds by which the call's zone is ahead of UTC at a time.
fn offset(time: i64) -> i64 {
    let [offset, start, end] = KNOWN.get().period;
    if (start..end).contains(&time) {
        return offset;
    }
    let period = ask_defaults("offset", Some(time), |reader| {
        let _list = reader.item();
        [(); 3].map(|()| if let Ok(Item::Int(int)) = reader.item() { int } else { 0 })
    });
    KNOWN.set(Known { period, ..KNOWN.get() });
    period[0]
}

/// Returns the offset at a local time. One that is skipped or repeated takes the offset from before the change.
pub fn offset_of_local(local: i64) -> i64 {
    let (before, after) = (offset(local.saturating_sub(DAY)), offset(local.saturating_add(DAY)));
    let fits = |candidate| offset(local.saturating_sub(candidate)) == candidate;
    if before == after || fits(before) || !fits(after) { before } else { after }
}

/// `quickjs/patches/15-local-time.patch` calls this.
#[unsafe(no_mangle)]
extern "C" fn caxton_zone_offset(time: i64, is_local: bool) -> i32 {
    (if is_local { offset_of_local(time) } else { offset(time) }) as i32
}
