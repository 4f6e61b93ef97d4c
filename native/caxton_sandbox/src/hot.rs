//! Gives the busiest small programs an image of their own. An overlay has to be
//! written and reset on every call, and it makes a call half as slow again.

use crate::{
    Caps, Engine, Program,
    guest::Guest,
    instance::{Instance, finish_now},
    lock,
    snapshot::Image,
};
use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

/// A program asks for an image each time that it has had this many calls.
pub const CALLS: u64 = 512;
const MOST: usize = 32;
/// One that had no call for this long gives its image up to another.
const IDLE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Hot {
    /// Each with its count of calls at the last sweep.
    programs: Vec<(Weak<Program>, u64)>,
    swept: Option<Instant>,
}

impl Hot {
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

/// Takes milliseconds. If it fails, the program goes on with its overlay.
pub fn promote(engine: &Engine, program: &Arc<Program>) {
    let mut hot = lock(&engine.hot);
    if program.has_image() || !hot.has_room() || Image::count() >= engine.max_images {
        return;
    }
    let snapshot = program.snapshot();
    let image = finish_now(async {
        let instance = Instance::new(&engine.compiler, &snapshot, Guest::idle(Caps::UNLIMITED)).await?;
        Image::new(&engine.compiler.wasmtime, instance.memory(), snapshot.code.stack)
    });
    if let Ok(image) = image {
        program.set_image(Some(Arc::new(snapshot.on(image))));
        hot.programs.push((Arc::downgrade(program), 0));
    }
}
