//! The node's loaded programs, bounded in bytes and in file descriptors. One that
//! is evicted is loaded from its source when it is next called.

use crate::{Snapshot, lock};
use caxton_wire::{Item, Reader};
use lru::LruCache;
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// The SHA-256 of the source.
pub type ProgramId = [u8; 32];

pub struct Program {
    /// Those of `caxton_wire::abi::ENTRY_POINTS` that it exports, on the wire.
    pub exports: Vec<u8>,
    pub script: bool,
    /// The fuel that loading it used.
    pub fuel: u64,
    loaded: Arc<Snapshot>,
    /// The same memory with no overlay, while the program is hot.
    image: Mutex<Option<Arc<Snapshot>>>,
    calls: AtomicU64,
    weight: usize,
}

impl Program {
    pub(crate) fn new(snapshot: Snapshot, exports: Vec<u8>, fuel: u64, weight: usize) -> Self {
        let mut names = Reader::new(&exports);
        let script = names.item() == Ok(Item::List) && names.item() == Ok(Item::End);
        Self { exports, script, fuel, loaded: Arc::new(snapshot), image: Mutex::default(), calls: 0.into(), weight }
    }

    pub fn memory(&self) -> usize {
        self.loaded.memory()
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        lock(&self.image).as_ref().unwrap_or(&self.loaded).clone()
    }

    pub(crate) fn has_image(&self) -> bool {
        self.snapshot().overlay_bytes() == 0
    }

    pub(crate) fn set_image(&self, image: Option<Arc<Snapshot>>) {
        // Freeing an image is slow, so the old one is dropped after the lock is released.
        let _old = std::mem::replace(&mut *lock(&self.image), image);
    }

    pub(crate) fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    pub(crate) fn count_call(&self) -> u64 {
        self.calls.fetch_add(1, Relaxed) + 1
    }
}

pub(crate) struct Programs {
    capacity: usize,
    cache: Mutex<(LruCache<ProgramId, Arc<Program>>, usize)>,
}

impl Programs {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, cache: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub fn get(&self, id: &ProgramId) -> Option<Arc<Program>> {
        lock(&self.cache).0.get(id).cloned()
    }

    /// The newest program stays, however large it is.
    pub fn insert(&self, id: ProgramId, program: Arc<Program>) {
        let mut guard = lock(&self.cache);
        let (cache, weight) = &mut *guard;
        *weight += program.weight;
        let mut evicted = Vec::from_iter(cache.put(id, program));
        *weight -= evicted.first().map_or(0, |replaced| replaced.weight);
        while *weight > self.capacity && cache.len() > 1 {
            let Some((_, oldest)) = cache.pop_lru() else { break };
            *weight -= oldest.weight;
            evicted.push(oldest);
        }
        // Freeing an image is slow, and every call takes this lock.
        drop(guard);
    }

    /// The number of programs, and their weight in bytes.
    pub fn usage(&self) -> (usize, usize) {
        let guard = lock(&self.cache);
        (guard.0.len(), guard.1)
    }
}
