//! The slots that wait for their next call.

use super::{
    dirty::{PageTable, Reset},
    mapping::Mapping,
    slot::{Layout, Slot},
};
use crate::{Fault, lock, reclaim::drop_in_background};
use std::{
    collections::VecDeque,
    io,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, ThreadId},
};

/// All that a 32-bit address can reach. With this much reserved, the machine code needs no bounds checks.
const ADDRESSABLE: usize = 4 << 30;
/// The room to grow that a memory gets where [`ADDRESSABLE`] cannot be reserved.
const GROWTH: usize = 16 << 20;
const MAX_IDLE_SLOTS: usize = 256;
const MAX_IDLE_BYTES: usize = 96 << 20;
/// A call does not take a slot that has grown by this much more than the call is expected to, because it would have to
/// reset all of it.
const SPARE_EXTENT: usize = 256 << 10;

pub struct Pool {
    /// Whether each slot reserves [`ADDRESSABLE`]. If not, a memory moves when it grows, and no slot is kept.
    roomy: bool,
    table: Option<PageTable>,
    limit: usize,
    in_use: AtomicUsize,
    idle: Mutex<Idle>,
}

/// The slot that was used last is at the back.
#[derive(Default)]
struct Idle {
    slots: VecDeque<IdleSlot>,
    bytes: usize,
}

struct IdleSlot {
    slot: Slot,
    image: u64,
    /// The thread that reset it, whose core has its pages in cache.
    thread: ThreadId,
    bytes: usize,
}

thread_local!(static THREAD: ThreadId = thread::current().id());

impl Pool {
    /// The inaccessible bytes after a roomy slot, and after any other.
    pub const GUARD: usize = 32 << 20;
    pub const SMALL_GUARD: usize = 64 << 10;

    /// Checks that the address space has room for `slots` roomy slots.
    pub fn check_room(slots: usize) -> io::Result<()> {
        Mapping::reserve(slots.saturating_mul(ADDRESSABLE + Self::GUARD)).map(drop)
    }

    /// Where `reset` does not work, the next slower way is used.
    pub fn new(limit: usize, roomy: bool, reset: Reset) -> Self {
        Self { roomy, table: PageTable::open(reset), limit, in_use: 0.into(), idle: Mutex::default() }
    }

    pub fn reset(&self) -> Reset {
        self.table.as_ref().map_or(Reset::Compare, PageTable::reset)
    }

    /// Returns a slot that holds the image, for a memory that is expected to grow to `expected` bytes.
    pub(super) fn take(&self, image: u64, layout: &Layout, expected: usize) -> wasmtime::Result<Slot> {
        let counted = self.in_use.fetch_update(Relaxed, Relaxed, |count| (count < self.limit).then_some(count + 1));
        counted.map_err(|_| Fault::pool_is_full())?;
        let slot = self.take_idle(image, expected).map_or_else(|| self.new_slot(layout, expected), Ok);
        if slot.is_err() {
            self.in_use.fetch_sub(1, Relaxed);
        }
        Ok(slot?)
    }

    pub(super) fn new_slot(&self, layout: &Layout, size: usize) -> io::Result<Slot> {
        if self.roomy {
            Slot::new(layout, ADDRESSABLE, Self::GUARD)
        } else {
            Slot::new(layout, (size + GROWTH.max(size / 2)).next_multiple_of(Self::SMALL_GUARD), Self::SMALL_GUARD)
        }
    }

    fn take_idle(&self, image: u64, expected: usize) -> Option<Slot> {
        let thread = THREAD.with(|&id| id);
        let mut idle = lock(&self.idle);
        let suits = |found: &IdleSlot| found.image == image && found.slot.extent() <= expected + SPARE_EXTENT;
        // The best has grown as far as the call will, and was last used on this thread.
        let grown = |found: &IdleSlot| suits(found) && found.slot.extent() >= expected;
        let index = (idle.slots.iter().rposition(|found| grown(found) && found.thread == thread))
            .or_else(|| idle.slots.iter().rposition(grown))
            .or_else(|| idle.slots.iter().rposition(suits))?;
        let found = idle.slots.remove(index)?;
        idle.bytes -= found.bytes;
        Some(found.slot)
    }

    /// Takes back a slot that no instance uses any more. A slot that cannot be reset is unmapped.
    pub(super) fn give_back(&self, image: u64, layout: &Layout, mut slot: Slot) {
        let kept = if self.roomy { slot.reset(layout, self.table.as_ref()).ok().flatten() } else { None };
        match kept {
            Some(bytes) => self.keep(IdleSlot { slot, image, thread: THREAD.with(|&id| id), bytes }),
            None => drop(slot),
        }
        self.in_use.fetch_sub(1, Relaxed);
    }

    fn keep(&self, slot: IdleSlot) {
        let mut idle = lock(&self.idle);
        idle.bytes += slot.bytes;
        idle.slots.push_back(slot);
        while idle.slots.len() > MAX_IDLE_SLOTS || idle.bytes > MAX_IDLE_BYTES {
            let Some(oldest) = idle.slots.pop_front() else { break };
            idle.bytes -= oldest.bytes;
            drop_in_background(oldest);
        }
    }

    /// Unmaps the slots of an image that is gone.
    pub(super) fn forget(&self, image: u64) {
        let mut idle = lock(&self.idle);
        let (gone, rest): (VecDeque<_>, _) = idle.slots.drain(..).partition(|slot| slot.image == image);
        idle.bytes -= gone.iter().map(|slot| slot.bytes).sum::<usize>();
        idle.slots = rest;
        drop_in_background(gone);
    }
}
