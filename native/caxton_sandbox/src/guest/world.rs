use crate::lock;
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha20Rng;
use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Instant, SystemTime, UNIX_EPOCH},
};

const MAX_READINGS: usize = 1024;

/// The wall clock at the start of a call, and then each reading of either clock, in nanoseconds. A steady reading is
/// stored as a time after that start. So code that is replayed and reads the two clocks in another order still gets
/// sensible times.
pub type Readings = Arc<Mutex<VecDeque<u64>>>;

#[derive(Clone, Copy, Default)]
pub enum Seed {
    #[default]
    None,
    Short(u64),
    /// A seed as unpredictable as real randomness, for a call that is being recorded.
    Full([u8; 32]),
}

#[derive(Clone, Default)]
pub enum Time {
    #[default]
    Real,
    /// The real time, with its first readings kept.
    Recorded(Readings),
    /// The clock starts at these nanoseconds. It advances only when the guest waits for a timer, by exactly that wait.
    Fixed(u64),
    /// The clock gives these readings, and then acts as if it were fixed at the last one.
    Replayed(Readings, u64),
}

/// A guest's randomness and clocks: the real ones, or fixed so that a call can be replayed.
pub struct World {
    seeded: Option<Box<ChaCha20Rng>>,
    time: Time,
    start: Instant,
    /// The first of the [`Readings`].
    origin: u64,
    waited: u64,
}

impl World {
    pub fn new(seed: Seed, time: Time) -> Self {
        let seeded = match seed {
            Seed::None => None,
            Seed::Short(seed) => Some(Box::new(ChaCha20Rng::seed_from_u64(seed))),
            Seed::Full(seed) => Some(Box::new(ChaCha20Rng::from_seed(seed))),
        };
        let mut world = Self { seeded, time, start: Instant::now(), origin: 0, waited: 0 };
        if matches!(world.time, Time::Recorded(_) | Time::Replayed(..)) {
            world.origin = world.wall_clock();
        }
        world
    }

    // Not inlined, so that no thread-local's address outlives a fiber's move to another thread.
    #[inline(never)]
    pub fn fill(&mut self, bytes: &mut [u8]) {
        match &mut self.seeded {
            Some(generator) => generator.fill_bytes(bytes),
            None => rand::rng().fill_bytes(bytes),
        }
    }

    pub fn wall_clock(&self) -> u64 {
        let real = || SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as u64);
        match &self.time {
            Time::Real => real(),
            Time::Recorded(readings) => record(readings, real()),
            Time::Fixed(start) => start.saturating_add(self.waited),
            Time::Replayed(readings, last) => lock(readings).pop_front().unwrap_or(last.saturating_add(self.waited)),
        }
    }

    pub fn steady_clock(&self) -> u64 {
        let real = || self.start.elapsed().as_nanos() as u64;
        match &self.time {
            Time::Real => real(),
            Time::Recorded(readings) => record(readings, self.origin + real()) - self.origin,
            Time::Fixed(_) => self.waited,
            Time::Replayed(..) => self.wall_clock().saturating_sub(self.origin),
        }
    }

    pub fn waited(&mut self, milliseconds: f64) {
        // While readings remain to be replayed, they already include this wait.
        if !matches!(&self.time, Time::Replayed(readings, _) if !lock(readings).is_empty()) {
            self.waited = self.waited.saturating_add((milliseconds * 1e6).ceil() as u64);
        }
    }
}

fn record(readings: &Readings, now: u64) -> u64 {
    let mut readings = lock(readings);
    if readings.len() < MAX_READINGS {
        readings.push_back(now);
    }
    now
}
