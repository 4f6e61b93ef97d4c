//! A snapshot is the engine's memory at the start of a call: a copy-on-write
//! image, and the bytes to lay over it.
//!
//! An image holds a file descriptor, megabytes, and the pool slots that last ran
//! it. So a small program has none of its own, and is an overlay on the bare engine's.

use crate::{
    code::Code,
    rewrite::{self, MEMORY},
    tables::Entry,
};
use std::{
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};
use wasmtime::{Module, ModuleExport, Result, Val, format_err};

const BLOCK: usize = 64;
const HOST_PAGE: usize = 4096;
const ZEROS: [u8; HOST_PAGE] = [0; HOST_PAGE];

static IMAGES: AtomicUsize = AtomicUsize::new(0);

pub struct Image {
    pub module: Module,
    pub memory: ModuleExport,
    /// It is set when the first overlay on this image is about to be made. Most images never need it.
    pub contents: OnceLock<Contents>,
    size: usize,
}

impl Image {
    pub fn new(engine: &wasmtime::Engine, memory: &[u8], stack: usize) -> Result<Arc<Self>> {
        let module = Module::new(engine, rewrite::image(memory, stack)?)?;
        // This is done here, or else the first call would do it on a normal scheduler.
        module.initialize_copy_on_write_image()?;
        let export = module.get_export_index(MEMORY).ok_or_else(|| format_err!("an image has no memory"))?;
        IMAGES.fetch_add(1, Relaxed);
        Ok(Arc::new(Self { module, memory: export, contents: OnceLock::new(), size: memory.len() }))
    }

    pub fn count() -> usize {
        IMAGES.load(Relaxed)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        IMAGES.fetch_sub(1, Relaxed);
    }
}

/// A copy of an image's memory. The image itself can be read only through an instance, which takes a slot of the pool.
pub struct Contents {
    /// A page of zeros is `None`.
    pages: Box<[Option<Box<[u8]>>]>,
}

impl Contents {
    /// Copies `memory`. Its first `stack` bytes are zeros in every image, and are not read.
    pub fn new(memory: &[u8], stack: usize) -> Self {
        let pages = memory.chunks(HOST_PAGE).enumerate();
        let pages = pages.map(|(index, page)| (index >= stack / HOST_PAGE && page != ZEROS).then(|| page.into()));
        Self { pages: pages.collect() }
    }

    /// The bytes that the copy takes.
    pub fn weight(&self) -> usize {
        size_of_val(&*self.pages) + self.pages.iter().flatten().count() * HOST_PAGE
    }

    /// Returns the page that begins at `address`. Past the image's end, every page is zeros.
    fn page(&self, address: usize) -> &[u8] {
        self.pages.get(address / HOST_PAGE).and_then(Option::as_deref).unwrap_or(&ZEROS)
    }
}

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
    runs: Box<[Range<u32>]>,
    bytes: Box<[u8]>,
}

impl Snapshot {
    pub(crate) fn blank(code: Arc<Code>, image: Arc<Image>) -> Self {
        let (globals, table_entries, runs, bytes) = Default::default();
        Self { code, blank: true, globals, table_entries, bytecode: (0, 0), size: image.size, image, runs, bytes }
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

    /// Returns a snapshot whose overlay is the difference between `memory` and `fresh`, the contents of the image.
    pub(crate) fn overlay(&self, fresh: &Contents, memory: &[u8]) -> Self {
        let (mut runs, mut bytes) = (Vec::<Range<u32>>::new(), Vec::new());
        for page in (self.code.stack..memory.len()).step_by(HOST_PAGE) {
            let (old, new) = (fresh.page(page), &memory[page..page + HOST_PAGE]);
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

    /// `memory` must be a fresh instance of the image, grown to `size`.
    pub(crate) fn lay_over(&self, memory: &mut [u8]) {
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

    pub(crate) fn has_grown(&self) -> bool {
        self.size > self.image.size
    }
}
