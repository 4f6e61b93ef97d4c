//! FIPA's `20301231T235959999Z`, as Unix milliseconds. One with no zone is taken for UTC.

use time::{Date, Month, UtcDateTime};

const DAY: i64 = 86_400_000;

/// Reads a time. A time with a sign is relative to `now`, with months of 30 days and years of 365.
pub fn read(token: &str, now: i64) -> Option<i64> {
    let unsigned = token.strip_prefix(['+', '-']).unwrap_or(token);
    let (day, time) = unsigned.strip_suffix(['Z', 'z']).unwrap_or(unsigned).split_once(['T', 't'])?;
    if day.len() != 8
        || ![6, 9].contains(&time.len())
        || !day.bytes().chain(time.bytes()).all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let [year, month, day, hour, minute, second, millisecond] =
        [&day[..4], &day[4..6], &day[6..], &time[..2], &time[2..4], &time[4..6], &time[6..]]
            .map(|digits| digits.parse().unwrap_or(0_i64));
    let clock = ((hour * 60 + minute) * 60 + second) * 1000 + millisecond;
    if unsigned.len() < token.len() {
        let span = (year * 365 + month * 30 + day) * DAY + clock;
        return now
            .checked_add(if token.starts_with('-') { -span } else { span })
            .filter(|&moment| write(moment).is_some());
    }
    let date = Date::from_calendar_date(year as i32, Month::try_from(month as u8).ok()?, day as u8).ok()?;
    (hour < 24 && minute < 60 && second < 60).then(|| date.midnight().as_utc().unix_timestamp() * 1000 + clock)
}

/// `None` outside the years 0 to 9999.
pub fn write(milliseconds: i64) -> Option<String> {
    let moment =
        UtcDateTime::from_unix_timestamp(milliseconds.div_euclid(1000)).ok().filter(|moment| moment.year() >= 0)?;
    let ((year, month, day), (hour, minute, second)) = (moment.to_calendar_date(), moment.as_hms());
    Some(format!(
        "{year:04}{:02}{day:02}T{hour:02}{minute:02}{second:02}{:03}Z",
        month as u8,
        milliseconds.rem_euclid(1000)
    ))
}

/// Converts an absolute FIPA time to ISO 8601.
pub fn to_iso(token: &str) -> Option<String> {
    let text = write(read(token, 0).filter(|_| !token.starts_with(['+', '-']))?)?;
    let part = |start, length| &text[start..start + length];
    Some(format!(
        "{}-{}-{}T{}:{}:{}.{}Z",
        part(0, 4),
        part(4, 2),
        part(6, 2),
        part(9, 2),
        part(11, 2),
        part(13, 2),
        part(15, 3)
    ))
}

/// Converts ISO 8601 in UTC to a FIPA time. The seconds may have any number of decimals.
pub fn from_iso(text: &str) -> Option<String> {
    let local = text.strip_suffix('Z')?;
    let (whole, fraction) = local.split_once('.').unwrap_or((local, ""));
    write(
        read(&format!("{}{fraction:0<3.3}", whole.replace(['-', ':'], "")), 0)
            .filter(|_| whole.len() == 19 && !whole.starts_with('+'))?,
    )
}
