//! The parts of a date as they were found in its text, and the moment that they mean.

use crate::intl;

/// A `Date` lies within this many milliseconds of 1970.
const RANGE: i64 = 8_640_000_000_000_000;

/// Up to four numbers. Any more are dropped.
#[derive(Default)]
pub struct Numbers {
    values: [i64; 4],
    length: usize,
}

impl Numbers {
    pub fn push(&mut self, number: i64) {
        if let Some(place) = self.values.get_mut(self.length) {
            *place = number;
            self.length += 1;
        }
    }

    pub fn fill_with_zeros(&mut self) {
        self.length = self.values.len();
    }
}

impl std::ops::Deref for Numbers {
    type Target = [i64];

    fn deref(&self) -> &[i64] {
        &self.values[..self.length]
    }
}

#[derive(Default)]
pub struct Fields {
    /// Up to three numbers, in the order in which they were written.
    pub day: Numbers,
    /// The month, if it was given by name.
    pub month: Option<i64>,
    /// Hours, minutes, seconds and milliseconds, as far as they were given.
    pub time: Numbers,
    /// The hours that AM or PM adds.
    pub half_day: Option<i64>,
    /// The offset's sign, hours and minutes.
    pub zone: Option<(i64, i64, Option<i64>)>,
    /// Whether the whole text had the standard's form.
    pub iso: bool,
}

impl Fields {
    /// Returns the milliseconds since 1970, or `None` if a field is out of its range.
    pub fn milliseconds(&self) -> Option<f64> {
        let (sign, hours, minutes) = self.zone.unwrap_or_default();
        // V8 counts an offset's seconds in 32 bits.
        let offset = i32::try_from((hours * 3600 + minutes.unwrap_or(0) * 60) as u32).ok()?;
        let written = self.days()? * 86_400_000 + self.time_of_day()?;
        // The standard's form of a day alone is in UTC. Any other text without a zone is in local time.
        let is_local = self.zone.is_none() && !(self.iso && self.time.is_empty());
        let moment = written - if is_local { intl::offset_of_local(written) } else { sign * i64::from(offset) * 1000 };
        (moment.abs() <= RANGE).then_some(moment as f64)
    }

    /// The first number is the year if it cannot be a day. Otherwise the order is the American one.
    fn days(&self) -> Option<i64> {
        let first = *self.day.first()?;
        let [second, third] = [1, 2].map(|index| self.day.get(index).copied().unwrap_or(1));
        let year_first = self.iso || !(1..=31).contains(&first);
        let (year, month, day) = match (self.month, year_first) {
            (None, true) => (first, second, third),
            (None, false) => (third, first, second),
            (Some(month), true) => (first, month, second),
            (Some(month), false) => (second, month, first),
        };
        let century = match year {
            0..50 if !self.iso => 2000,
            50..100 if !self.iso => 1900,
            _ => 0,
        };
        let valid = year.abs() <= 1_000_000 && (1..=12).contains(&month) && (1..=31).contains(&day);
        valid.then(|| days_before(century + year, month) + day - 1)
    }

    fn time_of_day(&self) -> Option<i64> {
        let [hour, minute, second, millisecond] = [0, 1, 2, 3].map(|index| self.time.get(index).copied().unwrap_or(0));
        let hour = match self.half_day {
            Some(added) => (hour <= 12).then_some(hour % 12 + added)?,
            None => hour,
        };
        let time = ((hour * 60 + minute) * 60 + second) * 1000 + millisecond;
        // The end of a day may be written as 24:00.
        (minute < 60 && second < 60 && millisecond < 1000 && time <= 86_400_000).then_some(time)
    }
}

/// Returns the days from the start of 1970 to the start of a month.
fn days_before(year: i64, month: i64) -> i64 {
    const IN_A_COMMON_YEAR: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let leap_days_up_to = |year: i64| year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    let leap_days = leap_days_up_to(if month > 2 { year } else { year - 1 }) - leap_days_up_to(1969);
    (year - 1970) * 365 + leap_days + IN_A_COMMON_YEAR[month as usize - 1]
}
