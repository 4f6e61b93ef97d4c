//! A memory's contents at the start of a call.

use super::{dirty::Reset, file::Contents, pool::Pool, slot::Layout};
use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

static IMAGES: AtomicUsize = AtomicUsize::new(0);
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Image {
    pub(super) id: u64,
    pub(super) layout: Layout,
    pub(super) pool: Arc<Pool>,
}

impl Image {
    /// Copies `memory`, with zeros in place of its first `stack` bytes, which are dead between calls.
    pub fn new(pool: &Arc<Pool>, memory: &[u8], stack: usize) -> io::Result<Arc<Self>> {
        // A system that must compare has no files in memory either. Going without them lets Linux test its whole path.
        let contents = Contents::new(memory, stack, pool.reset() != Reset::Compare)?;
        IMAGES.fetch_add(1, Relaxed);
        let layout = Layout { contents, size: memory.len(), stack };
        Ok(Arc::new(Self { id: NEXT_ID.fetch_add(1, Relaxed), layout, pool: pool.clone() }))
    }

    /// How many images exist. Each holds a file descriptor.
    pub fn count() -> usize {
        IMAGES.load(Relaxed)
    }

    pub fn size(&self) -> usize {
        self.layout.size
    }

    /// Returns `length` bytes from `start`, which must lie within one 4 KiB page. Past the image's end they are zeros.
    pub fn page(&self, start: usize, length: usize) -> &[u8] {
        self.layout.contents.page(start, length)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        IMAGES.fetch_sub(1, Relaxed);
        self.pool.forget(self.id);
    }
}
