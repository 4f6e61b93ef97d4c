//! When a cron schedule next rings, in a time zone.
//!
//! `cronexpr` matches the five fields against the wall clock, which it is given as if that were UTC. The zone's rules
//! are ours, so that they are the same on every node.

use crate::zone::Zone;
use cronexpr::{Crontab, MakeTimestamp};

const LONGEST: usize = 200;
const HOUR: i64 = 3_600_000;

/// Returns the first ring after `time`. Times are in Unix milliseconds.
///
/// A schedule for certain hours rings once when clocks go back, and just after the gap when they go forward. One for
/// every hour keeps to real time.
///
/// # Errors
///
/// Says what is wrong with the schedule or the zone.
pub fn next_ring(schedule: &str, zone: &str, time: i64) -> Result<i64, String> {
    let fields: Vec<_> = schedule.split_whitespace().collect();
    if schedule.len() > LONGEST || !schedule.is_ascii() || fields.len() != 5 {
        return Err("a cron schedule has five fields: minute, hour, day, month and weekday".into());
    }
    let zone = Zone::named(zone).map_err(|_| "the time zone is unknown; use a name such as \"Europe/Paris\"")?;
    let crontab = cronexpr::parse_crontab(&format!("{} UTC", fields.join(" ")))
        .map_err(|_| "the cron schedule has a field that is not valid")?;
    let offset = |time| i64::from(zone.offset(time)) * 1000;

    let mut wall = next_match(&crontab, time + offset(time))?;
    if fields[1] == "*" && wall - offset(time) <= time + HOUR {
        return Ok(wall - offset(time));
    }
    loop {
        let (before, after) = (offset(wall - 24 * HOUR), offset(wall + 24 * HOUR));
        let only_after = offset(wall - before) != before && offset(wall - after) == after;
        let ring = wall - if only_after { after } else { before };
        if ring > time {
            return Ok(ring);
        }
        wall = next_match(&crontab, wall)?;
    }
}

fn next_match(crontab: &Crontab, wall: i64) -> Result<i64, String> {
    MakeTimestamp::from_millisecond(wall)
        .and_then(|start| crontab.find_next(start))
        .map(|next| next.timestamp().as_millisecond())
        .map_err(|_| "the cron schedule does not ring in the next four years".into())
}
