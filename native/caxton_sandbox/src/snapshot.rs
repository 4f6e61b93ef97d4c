//! A snapshot is the engine's memory at the start of a call: a copy-on-write
//! image, and the bytes to lay over it.
//!
//! An image holds a file descriptor, megabytes, and the pool slots that last ran
//! it. So a small program has none of its own, and is an overlay on the bare engine's.

use crate::{
    code::Code,
    memory::{Image, Lease},
    tables::Entry,
};
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};
use wasmtime::{Result, Val};

const BLOCK: usize = 64;
const HOST_PAGE: usize = 4096;

pub struct Snapshot {
    pub(crate) code: Arc<Code>,
    /// Nothing has run in it yet.
    pub(crate) blank: bool,
    /// The values of `code.globals`, or none if they are as they began.
    pub(crate) globals: Box<[Val]>,
    /// The table entries that differ from those of a fresh instance.
    pub(crate) table_entries: Arc<[Entry]>,
    /// Where a stock plugin has its script.
    pub(crate) bytecode: (u32, u32),
    pub(crate) image: Arc<Image>,
    /// The size of the memory, which may have grown past the image's.
    pub(crate) size: usize,
    /// The size that the last call from it ended with.
    last_size: AtomicUsize,
    runs: Box<[Range<u32>]>,
    bytes: Box<[u8]>,
}

impl Snapshot {
    pub(crate) fn blank(code: Arc<Code>, image: Arc<Image>) -> Self {
        let (globals, table_entries, bytecode, last_size, runs, bytes) = Default::default();
        Self { code, blank: true, globals, table_entries, bytecode, size: image.size(), last_size, image, runs, bytes }
    }

    /// Returns a copy with no overlay. `image` must hold all of this snapshot's memory.
    pub(crate) fn on(&self, image: Arc<Image>) -> Self {
        Self {
            blank: false,
            globals: self.globals.clone(),
            table_entries: self.table_entries.clone(),
            bytecode: self.bytecode,
            ..Self::blank(self.code.clone(), image)
        }
    }

    /// The bytes that count against `max_memory`.
    pub fn memory(&self) -> usize {
        self.size - self.code.stack
    }

    /// Returns a snapshot whose overlay is the difference between `memory` and the image.
    pub(crate) fn overlay(&self, memory: &[u8]) -> Self {
        let (mut runs, mut bytes) = (Vec::<Range<u32>>::new(), Vec::new());
        for page in (self.code.stack..memory.len()).step_by(HOST_PAGE) {
            let (old, new) = (self.image.page(page, HOST_PAGE), &memory[page..page + HOST_PAGE]);
            if old == new {
                continue;
            }
            let blocks = old.chunks(BLOCK).zip(new.chunks(BLOCK)).zip((page..).step_by(BLOCK));
            for ((_, block), start) in blocks.filter(|((old, new), _)| old != new) {
                // Runs are counted in blocks, so that the end of a 4 GiB memory fits in 32 bits.
                let index = (start / BLOCK) as u32;
                match runs.last_mut() {
                    Some(run) if run.end == index => run.end += 1,
                    _ => runs.push(index..index + 1),
                }
                bytes.extend_from_slice(block);
            }
        }
        Self { size: memory.len(), runs: runs.into(), bytes: bytes.into(), ..self.on(self.image.clone()) }
    }

    /// Returns a fresh copy of its memory.
    pub(crate) fn lease(&self) -> Result<Lease> {
        let mut lease = Lease::new(&self.image, self.size, self.last_size.load(Relaxed))?;
        self.lay_over(lease.bytes());
        Ok(lease)
    }

    /// Notes the size that a call has ended with, so that the next gets a slot that suits it.
    pub(crate) fn note_size(&self, size: usize) {
        // Writing it every time would move its cache line between the cores.
        if self.last_size.load(Relaxed) != size {
            self.last_size.store(size, Relaxed);
        }
    }

    fn lay_over(&self, memory: &mut [u8]) {
        let mut rest = &self.bytes[..];
        for run in &self.runs {
            let target = &mut memory[run.start as usize * BLOCK..run.end as usize * BLOCK];
            let bytes;
            (bytes, rest) = rest.split_at(target.len());
            target.copy_from_slice(bytes);
        }
    }

    /// An upper bound on the size of the pages that `lay_over` writes to.
    pub(crate) fn overlay_footprint(&self) -> usize {
        (self.bytes.len() + self.runs.len() * HOST_PAGE).min(self.memory())
    }

    /// The bytes that it takes beside its image.
    pub fn overlay_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.runs)
    }

    /// The bytes by which its memory is larger than the image.
    pub(crate) fn growth(&self) -> usize {
        self.size - self.image.size()
    }
}
