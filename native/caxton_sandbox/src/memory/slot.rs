//! The address space of one linear memory, which serves call after call on one image.

use super::{
    dirty::PageTable,
    file::Contents,
    mapping::{Mapping, page_size},
};
use std::{io, ops::Range, slice};

/// A slot with more written bytes than this is unmapped and not reset.
const KEEP_RESIDENT: usize = 16 << 20;
/// A page that was written once is reset after every later call. So a slot is unmapped after this many.
const MAX_CALLS: u32 = 1024;
/// An ordinary call uses less of the engine's stack than this.
const SHALLOW: usize = 64 << 10;

/// What a slot needs to know of an image.
pub struct Layout {
    pub contents: Contents,
    pub size: usize,
    /// The bytes at the bottom that are known to be stack. Only our engine has any.
    pub stack: usize,
}

pub struct Slot {
    mapping: Mapping,
    /// The size that the memory may grow to in place.
    capacity: usize,
    /// The bytes from the start that can be read and written.
    accessible: usize,
    /// The bytes from the start that may hold pages of their own.
    extent: usize,
    calls: u32,
}

impl Slot {
    pub fn new(layout: &Layout, capacity: usize, guard: usize) -> io::Result<Self> {
        let mapping = Mapping::reserve(capacity + guard)?;
        let mut slot = Self { mapping, capacity, accessible: 0, extent: 0, calls: 0 };
        slot.open(layout.size)?;
        if let Some(file) = layout.contents.file() {
            slot.mapping.map_file(layout.contents.used.clone(), file)?;
        }
        Ok(slot)
    }

    pub fn base(&self) -> *mut u8 {
        self.mapping.base()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn extent(&self) -> usize {
        self.extent
    }

    /// Makes the first `size` bytes accessible.
    pub fn open(&mut self, size: usize) -> io::Result<()> {
        assert!(size <= self.capacity, "a memory has outgrown its slot");
        if size > self.accessible {
            self.mapping.set_accessible(self.accessible..size, true)?;
            self.accessible = size;
            self.extent = self.extent.max(size);
        }
        Ok(())
    }

    /// Makes the slot hold the image again, and returns about how many bytes of its own it keeps. With `None` it is not
    /// worth keeping. After that or an error, its contents are undefined and it must be dropped.
    pub fn reset(&mut self, layout: &Layout, table: Option<&PageTable>) -> io::Result<Option<usize>> {
        self.calls += 1;
        if self.calls == MAX_CALLS || self.accessible - layout.size > KEEP_RESIDENT {
            return Ok(None);
        }
        let kept = match table {
            Some(table) => self.restore_written(layout, table)?,
            None => self.restore_different(layout)?,
        };
        // Other programs must trap past the end of their memory. Our engine never reaches there, so it is spared these
        // system calls. What a broken engine wrote there is reset like the rest.
        if layout.stack == 0 && self.accessible > layout.size {
            self.mapping.set_accessible(layout.size..self.accessible, false)?;
            self.accessible = layout.size;
        }
        Ok(kept.map(|bytes| bytes + self.extent - self.accessible))
    }

    fn restore_written(&mut self, layout: &Layout, table: &PageTable) -> io::Result<Option<usize>> {
        let mut written = Vec::with_capacity(32);
        table.written(&self.mapping, self.accessible, &mut written)?;
        let bytes = written.iter().map(Range::len).sum();
        let deep = written.first().is_some_and(|range| range.start + 4 * SHALLOW < layout.stack);
        if deep || bytes > KEEP_RESIDENT {
            return Ok(None);
        }
        for range in written {
            self.each_page(range, layout, |page, fresh| page.copy_from_slice(fresh));
        }
        Ok(Some(bytes))
    }

    /// The deep part of the stack is seldom touched, so replacing it is cheaper than reading it.
    fn restore_different(&mut self, layout: &Layout) -> io::Result<Option<usize>> {
        let range = layout.stack.saturating_sub(SHALLOW)..self.accessible;
        if range.len() > KEEP_RESIDENT {
            return Ok(None);
        }
        if range.start > 0 {
            self.mapping.clear(0..range.start, true)?;
        }
        self.each_page(range.clone(), layout, |page, fresh| {
            if page != fresh {
                page.copy_from_slice(fresh);
            }
        });
        Ok(Some(range.len()))
    }

    /// Calls `restore` with each page of `range`, and with the same page of the image.
    fn each_page(&mut self, range: Range<usize>, layout: &Layout, restore: impl Fn(&mut [u8], &[u8])) {
        // SAFETY: these bytes are accessible, and no instance uses the slot while it is borrowed.
        let memory = unsafe { slice::from_raw_parts_mut(self.base(), self.accessible) };
        let size = page_size();
        for (page, start) in memory[range.clone()].chunks_mut(size).zip(range.step_by(size)) {
            restore(page, layout.contents.page(start, size));
        }
    }
}
