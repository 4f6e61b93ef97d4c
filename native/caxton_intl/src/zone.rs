//! Time zones. The IANA database is built in, so every node gives the same answers.

use crate::value::{Error, Result};
use icu::time::zone::{TimeZone, iana::IanaParserExtended};
use jiff::{
    Timestamp,
    tz::{self, Offset, TimeZoneDatabase},
};

/// Far beyond any time that a `Date` holds, and still exact as a JavaScript number.
const FOREVER: i64 = 9_000_000_000_000_000;

#[derive(Clone)]
pub struct Zone {
    pub name: String,
    /// What ICU4X calls it, to look up its names in each locale.
    pub id: TimeZone,
    rules: tz::TimeZone,
}

impl Zone {
    pub fn utc() -> Self {
        Self { name: "UTC".into(), id: icu::time::TimeZoneInfo::utc().id(), rules: tz::TimeZone::UTC }
    }

    /// Takes an IANA name in any case, or an offset such as `+05:30`.
    pub fn named(name: &str) -> Result<Self> {
        let unknown = || Error::range(format!("{name:?} is not a time zone, such as \"Europe/Paris\""));
        if name.starts_with(['+', '-']) {
            return Self::fixed(name).ok_or_else(unknown);
        }
        let known = IanaParserExtended::new().parse(name);
        if known.time_zone == Self::utc().id || known.canonical == "Etc/GMT" {
            return Ok(Self::utc());
        }
        let rules =
            TimeZoneDatabase::bundled().get(name).ok().filter(|rules| !rules.is_unknown()).ok_or_else(unknown)?;
        Ok(Self { name: rules.iana_name().ok_or_else(unknown)?.into(), id: known.time_zone, rules })
    }

    fn fixed(name: &str) -> Option<Self> {
        let (hours, minutes) = match name.as_bytes()[1..] {
            [a, b] => ([a, b], *b"00"),
            [a, b, c, d] | [a, b, b':', c, d] => ([a, b], [c, d]),
            _ => return None,
        };
        let number = |digits: [u8; 2], most: i32| {
            let [tens, ones] = digits.map(|digit| i32::from(digit) - i32::from(b'0'));
            Some(10 * tens + ones).filter(|&number| digits.iter().all(u8::is_ascii_digit) && number <= most)
        };
        let (hours, minutes) = (number(hours, 23)?, number(minutes, 59)?);
        let seconds = (hours * 3600 + minutes * 60) * if name.starts_with('-') { -1 } else { 1 };
        let name = format!("{}{hours:02}:{minutes:02}", if seconds < 0 { '-' } else { '+' });
        Some(Self { name, id: TimeZone::UNKNOWN, rules: tz::TimeZone::fixed(Offset::from_seconds(seconds).ok()?) })
    }

    /// Returns the seconds ahead of UTC at a time, which is in milliseconds.
    pub fn offset(&self, time: i64) -> i32 {
        self.rules.to_offset(timestamp(time.div_euclid(1000))).seconds()
    }

    /// Returns the offset at a time, when it began to hold, and when it ends, all in milliseconds.
    pub fn period(&self, time: i64) -> [i64; 3] {
        let second = time.div_euclid(1000);
        let milliseconds = |transition: tz::TimeZoneTransition<'_>| transition.timestamp().as_millisecond();
        let start = self.rules.preceding(timestamp(second + 1)).next().map_or(-FOREVER, milliseconds);
        let end = self.rules.following(timestamp(second)).next().map_or(FOREVER, milliseconds);
        [i64::from(self.offset(time)) * 1000, start, end]
    }
}

/// The rules reach to the year 9999 either way, and a `Date` much further.
fn timestamp(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap_or(if second < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

/// The zones of places, each under one name.
pub fn names() -> Vec<&'static str> {
    let zones = IanaParserExtended::new().iter().map(|zone| zone.canonical);
    let mut names: Vec<_> = zones.filter(|name| name.contains('/') && !name.starts_with("Etc/")).collect();
    names.sort_unstable();
    names
}
