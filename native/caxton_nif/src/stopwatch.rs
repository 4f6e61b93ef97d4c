//! Measures the CPU time of a slice.

use caxton_sandbox::Lane;
use std::time::{Duration, Instant};

/// A quick slice that seems to take longer than this was interrupted by the operating system.
const LONGEST_QUICK_SLICE: Duration = Duration::from_millis(1);

/// Reading a thread's CPU time is a system call, which would cost a small call several percent. So quick slices go by
/// the wall clock.
pub enum Stopwatch {
    Wall(Instant),
    Thread(Duration),
}

impl Stopwatch {
    pub fn start(lane: Lane) -> Self {
        if lane == Lane::Quick { Self::Wall(Instant::now()) } else { Self::Thread(thread_time()) }
    }

    pub fn elapsed(&self) -> Duration {
        match self {
            Self::Wall(started) => started.elapsed().min(LONGEST_QUICK_SLICE),
            Self::Thread(started) => thread_time().saturating_sub(*started),
        }
    }
}

fn thread_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a `timespec` to write to.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
