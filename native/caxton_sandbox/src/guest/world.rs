use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha20Rng;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// A guest's randomness and clocks: the real ones, or fixed so that a call can be replayed.
pub struct World {
    seeded: Option<Box<ChaCha20Rng>>,
    clock: Clock,
}

enum Clock {
    Real(Instant),
    /// Nanoseconds. It moves only when the guest waits for a timer, and by just that wait.
    Fixed {
        start: u64,
        elapsed: u64,
    },
}

impl World {
    pub fn new(seed: Option<u64>, unix_milliseconds: Option<u64>) -> Self {
        let fixed = |now: u64| Clock::Fixed { start: now.saturating_mul(1_000_000), elapsed: 0 };
        Self {
            seeded: seed.map(|seed| Box::new(ChaCha20Rng::seed_from_u64(seed))),
            clock: unix_milliseconds.map_or_else(|| Clock::Real(Instant::now()), fixed),
        }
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
        match self.clock {
            Clock::Real(_) => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as u64),
            Clock::Fixed { start, elapsed } => start.saturating_add(elapsed),
        }
    }

    pub fn steady_clock(&self) -> u64 {
        match self.clock {
            Clock::Real(start) => start.elapsed().as_nanos() as u64,
            Clock::Fixed { elapsed, .. } => elapsed,
        }
    }

    pub fn waited(&mut self, milliseconds: f64) {
        if let Clock::Fixed { elapsed, .. } = &mut self.clock {
            *elapsed = elapsed.saturating_add((milliseconds * 1e6).ceil() as u64);
        }
    }
}
