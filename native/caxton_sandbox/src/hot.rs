//! Gives the busiest small programs an image of their own. An overlay has to be written and reset on every call, which
//! makes the call about 50% slower.

use crate::{
    Program,
    memory::{Image, Pool},
};
use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

/// A program asks for an image each time that it has had this many calls.
pub const CALLS: u64 = 512;
const MOST: usize = 32;
/// A program that had no call for this long gives its image up to another.
const IDLE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Hot {
    /// The programs that have an image, each with its count of calls at the last sweep.
    programs: Vec<(Weak<Program>, u64)>,
    swept: Option<Instant>,
}

impl Hot {
    /// Gives the program an image if there is room, which takes milliseconds. If that fails, the program keeps its
    /// overlay.
    pub fn promote(&mut self, pool: &Arc<Pool>, max_images: usize, program: &Arc<Program>) {
        if program.has_image() || !self.has_room() || Image::count() >= max_images {
            return;
        }
        let snapshot = program.snapshot();
        let image = snapshot.lease().and_then(|mut lease| Ok(Image::new(pool, lease.bytes(), snapshot.code.stack)?));
        if let Ok(image) = image {
            program.set_image(Some(Arc::new(snapshot.on(image))));
            self.programs.push((Arc::downgrade(program), 0));
        }
    }

    fn has_room(&mut self) -> bool {
        if self.programs.len() == MOST && self.swept.is_none_or(|swept| swept.elapsed() > IDLE) {
            self.swept = Some(Instant::now());
            self.programs.retain_mut(|(program, calls)| {
                let Some(program) = program.upgrade() else { return false };
                let busy = std::mem::replace(calls, program.calls()) != *calls;
                if !busy {
                    program.set_image(None);
                }
                busy
            });
        }
        self.programs.len() < MOST
    }
}
