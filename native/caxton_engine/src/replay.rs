//! The clock and the randomness of a task's function, which are the same in each of its replays.
//!
//! `js/lazy/tasks.js` turns them on while that function runs, and off while one of its steps does.

use sha2::{Digest, Sha256};
use std::cell::RefCell;

struct Replay {
    /// The wall clock in nanoseconds, while the function runs.
    time: Option<u64>,
    /// The state of `Math.random` that is not in use.
    spare_state: u64,
    key: [u8; 32],
    blocks: u64,
}

thread_local!(static REPLAY: RefCell<Option<Replay>> = const { RefCell::new(None) });

impl Replay {
    fn fill(&mut self, buffer: &mut [u8]) {
        for chunk in buffer.chunks_mut(32) {
            self.blocks += 1;
            let block = Sha256::new().chain_update(self.key).chain_update(self.blocks.to_le_bytes()).finalize();
            chunk.copy_from_slice(&block[..chunk.len()]);
        }
    }
}

pub fn begin(seed: &str) {
    let mut replay = Replay { time: None, spare_state: 0, key: Sha256::digest(seed).into(), blocks: 0 };
    let mut state = [0; 8];
    replay.fill(&mut state);
    replay.spare_state = u64::from_le_bytes(state);
    REPLAY.set(Some(replay));
}

/// Stops the clock at these Unix milliseconds. With `None`, the real clock and randomness are back.
pub fn set_time(milliseconds: Option<f64>) {
    REPLAY.with_borrow_mut(|replay| {
        let Some(replay) = replay else { return };
        if replay.time.is_some() != milliseconds.is_some() {
            fastrand::seed(std::mem::replace(&mut replay.spare_state, fastrand::get_seed()));
        }
        replay.time = milliseconds.map(|time| (time as u64).saturating_mul(1_000_000));
    });
}

pub fn time() -> Option<u64> {
    REPLAY.with_borrow(|replay| replay.as_ref()?.time)
}

/// Fills the buffer and returns true, if a task's function is running.
pub fn fill_random(buffer: &mut [u8]) -> bool {
    REPLAY.with_borrow_mut(|replay| {
        replay.as_mut().filter(|replay| replay.time.is_some()).map(|replay| replay.fill(buffer)).is_some()
    })
}
