//! The allocator, which also decides when QuickJS collects cycles.
//!
//! QuickJS collects when its heap has grown by half, however near the cap that
//! is. So this forces a collection whenever half of the room left is used up.

use crate::{host, nursery::Nursery};
use caxton_wire::abi::{STACK_BYTES, channel};
use rquickjs::{Ctx, qjs};
use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    ptr,
};

/// A program that has allocated no more than this is not worth a collection before its snapshot.
const SMALL_PROGRAM: usize = 256 << 10;
/// A call may allocate this much before its first collection, which would write
/// to every page of the snapshot.
const FIRST_COLLECTION: usize = 2 << 20;
const LEAST_STEP: usize = 128 << 10;

struct Heap {
    nursery: Nursery,
    runtime: Cell<*mut qjs::JSRuntime>,
    capacity: Cell<usize>,
    live: Cell<usize>,
    /// What is live before any program is loaded.
    bare: Cell<usize>,
    /// The least that was live since the last forced collection.
    low: Cell<usize>,
}

// SAFETY: wasm32-wasip1 has one thread.
unsafe impl Sync for Heap {}

#[global_allocator]
static HEAP: Heap = Heap {
    nursery: Nursery::new(),
    runtime: Cell::new(ptr::null_mut()),
    capacity: Cell::new(usize::MAX),
    live: Cell::new(0),
    bare: Cell::new(0),
    low: Cell::new(0),
};

unsafe extern "C" {
    static __heap_base: u8;
}

pub fn set_cap(max_memory: usize) {
    // The allocator's own overhead is taken to be a quarter.
    let heap = max_memory.saturating_sub(&raw const __heap_base as usize - STACK_BYTES);
    HEAP.capacity.set(heap / 4 * 3);
}

pub fn prepare_for_snapshot(ctx: &Ctx<'_>) {
    // A collection relinks every object, and a small program is stored as its
    // difference from the bare engine. So it is spared one.
    if HEAP.live.get().saturating_sub(HEAP.bare.get()) > SMALL_PROGRAM {
        ctx.run_gc();
    }
    let (nursery, size) = HEAP.nursery.open_part();
    let live = HEAP.live.get();
    HEAP.low.set(live);
    if HEAP.bare.get() == 0 {
        HEAP.bare.set(live);
    }
    // SAFETY: `ctx` is alive, and Javy never frees its runtime. Nothing else uses those bytes of the nursery.
    unsafe {
        HEAP.runtime.set(qjs::JS_GetRuntime(ctx.as_raw().as_ptr()));
        qjs::JS_SetNursery(HEAP.runtime.get(), nursery, size as _);
        qjs::JS_SetGCThreshold(HEAP.runtime.get(), (live + FIRST_COLLECTION.max(live / 2)) as _);
    }
}

/// QuickJS gets its small blocks here, with no header of rquickjs's, when its part of the nursery is used up.
#[unsafe(no_mangle)]
extern "C" fn caxton_allocate(size: usize) -> *mut u8 {
    // SAFETY: QuickJS asks for a few hundred bytes at most, and never for none.
    HEAP.grew(unsafe { System.alloc(Layout::from_size_align_unchecked(size, 8)) }, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn caxton_release(block: *mut u8, size: usize) {
    HEAP.shrank(size);
    // SAFETY: QuickJS passes a block from `caxton_allocate`, with its size.
    unsafe { System.dealloc(block, Layout::from_size_align_unchecked(size, 8)) };
}

impl Heap {
    #[inline]
    fn grew(&self, block: *mut u8, size: usize) -> *mut u8 {
        if block.is_null() {
            // QuickJS would throw, and the guest could catch that.
            host::breach(channel::OUT_OF_MEMORY);
        }
        let (live, low) = (self.live.get() + size, self.low.get());
        self.live.set(live);
        let step = (self.capacity.get().saturating_sub(low) / 2).max(LEAST_STEP);
        if live - low > step && !self.runtime.get().is_null() {
            self.low.set(live);
            // SAFETY: the runtime is never freed, and this only sets a field of it.
            unsafe { qjs::JS_SetGCThreshold(self.runtime.get(), 0) };
        }
        block
    }

    #[inline]
    fn shrank(&self, size: usize) {
        let live = self.live.get() - size;
        self.live.set(live);
        self.low.set(self.low.get().min(live));
    }
}

// SAFETY: every block comes from the nursery or from `System`, and goes back to the same.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that `System` needs.
        self.grew(self.nursery.take(layout).unwrap_or_else(|| unsafe { System.alloc(layout) }), layout.size())
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.shrank(layout.size());
        // SAFETY: the caller gives the block up, with the layout that it was made for.
        unsafe {
            if self.nursery.owns(block) {
                self.nursery.give_back(block, layout.size())
            } else {
                System.dealloc(block, layout)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `size` suits the alignment, and both
        // blocks hold the bytes that are copied.
        unsafe {
            if self.nursery.owns(block) {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                self.dealloc(block, layout);
                return moved;
            }
            self.shrank(layout.size().saturating_sub(size));
            self.grew(System.realloc(block, layout, size), size.saturating_sub(layout.size()))
        }
    }
}
