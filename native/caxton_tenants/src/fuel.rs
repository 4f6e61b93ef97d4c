//! A token bucket for a tenant's `fuel_rate`.

use std::time::{Duration, Instant};

/// It holds up to a second's fuel. A call that has begun is never cut short, so the bucket can go into debt.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bucket {
    /// The credit at some time. A bucket that has never been used is full.
    level: Option<(f64, Instant)>,
}

impl Bucket {
    /// Returns how long it takes to repay the debt, if there is one.
    pub fn debt(&self, rate: u64, now: Instant) -> Option<Duration> {
        let credit = self.credit(rate, now);
        (credit <= 0.0).then(|| Duration::try_from_secs_f64(-credit / rate as f64).unwrap_or(Duration::MAX))
    }

    /// Adds fuel, or takes it if `fuel` is negative.
    pub fn add(&mut self, fuel: f64, rate: u64, now: Instant) {
        self.level = Some((self.credit(rate, now) + fuel, now));
    }

    fn credit(&self, rate: u64, now: Instant) -> f64 {
        let rate = rate as f64;
        let earned = |since| now.saturating_duration_since(since).as_secs_f64() * rate;
        self.level.map_or(rate, |(credit, since)| (credit + earned(since)).min(rate))
    }
}
