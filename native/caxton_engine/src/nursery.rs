//! Where small blocks come from first. Every page that a call writes to must be
//! reset after it, and the general allocator would fill holes all over the heap.
//! This one fills a few pages in a row. QuickJS cuts its own small blocks from most of them, and
//! Rust's come from the rest.

use std::{
    alloc::Layout,
    cell::{Cell, UnsafeCell},
    mem::MaybeUninit,
    ptr,
};

const GRAIN: usize = 16;
const LARGEST: usize = 1024;
/// One part serves the loading of a program, and the other its calls.
const PART: usize = 48 << 10;
const FOR_RUST: usize = 6 << 10;

#[repr(align(4096))]
struct Space(UnsafeCell<MaybeUninit<[u8; 2 * PART]>>);

// SAFETY: wasm32-wasip1 has one thread.
unsafe impl Sync for Space {}

static SPACE: Space = Space(UnsafeCell::new(MaybeUninit::uninit()));

pub struct Nursery {
    next: Cell<usize>,
    end: Cell<usize>,
    /// For each size, the first free block, which holds the address of the next.
    free: [Cell<*mut u8>; LARGEST / GRAIN + 1],
}

fn base() -> *mut u8 {
    SPACE.0.get().cast()
}

impl Nursery {
    /// It has no room until a part is opened.
    pub const fn new() -> Self {
        Self { next: Cell::new(0), end: Cell::new(0), free: [const { Cell::new(ptr::null_mut()) }; _] }
    }

    /// Moves on to the next part, and forgets the holes in the last. Returns the bytes of the part that are QuickJS's.
    pub fn open_part(&self) -> (*mut u8, usize) {
        let start = self.end.get().next_multiple_of(PART);
        assert!(start < 2 * PART, "the nursery has two parts");
        self.next.set(start);
        self.end.set(start + FOR_RUST);
        self.free.iter().for_each(|list| list.set(ptr::null_mut()));
        (base().wrapping_add(self.end.get()), PART - FOR_RUST)
    }

    #[inline]
    pub fn owns(&self, block: *mut u8) -> bool {
        block.addr().wrapping_sub(base().addr()) < 2 * PART
    }

    #[inline]
    pub fn take(&self, layout: Layout) -> Option<*mut u8> {
        let grains = layout.size().div_ceil(GRAIN);
        let list = self.free.get(grains).filter(|_| layout.align() <= GRAIN)?;
        if !list.get().is_null() {
            // SAFETY: `give_back` wrote the next block's address there.
            return Some(list.replace(unsafe { list.get().cast::<*mut u8>().read() }));
        }
        let end = self.next.get() + grains * GRAIN;
        (end <= self.end.get()).then(|| base().wrapping_add(self.next.replace(end)))
    }

    /// # Safety
    ///
    /// `block` came from `take` with this size, and is no longer used.
    #[inline]
    pub unsafe fn give_back(&self, block: *mut u8, size: usize) {
        // SAFETY: a block is aligned and has at least `GRAIN` bytes.
        unsafe { block.cast::<*mut u8>().write(self.free[size.div_ceil(GRAIN)].replace(block)) };
    }
}
