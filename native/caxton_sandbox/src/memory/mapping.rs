//! A range of address space, and the system calls that change it.

use rustix::mm::{self, MapFlags, MprotectFlags, ProtFlags};
use std::{fs::File, io, ops::Range, ptr};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const PRIVATE: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

/// The size of the system's pages. It divides WebAssembly's.
pub fn page_size() -> usize {
    rustix::param::page_size()
}

/// Every range that its methods take is an offset into it, in whole pages. Dropping it unmaps it.
pub struct Mapping {
    base: *mut u8,
    length: usize,
}

// SAFETY: it owns its pages, and only hands out their address.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Reserves address space that holds zeros, and cannot be accessed yet.
    pub fn reserve(length: usize) -> io::Result<Self> {
        // SAFETY: the system picks an address that is not in use.
        let base = unsafe { mm::mmap_anonymous(ptr::null_mut(), length, ProtFlags::empty(), PRIVATE) }?;
        let mapping = Self { base: base.cast(), length };
        mapping.forbid_huge_pages(0..length);
        Ok(mapping)
    }

    /// Maps the start of a file for reading.
    pub fn read_only(file: &File, length: usize) -> io::Result<Self> {
        // SAFETY: the system picks an address that is not in use.
        let base = unsafe { mm::mmap(ptr::null_mut(), length, ProtFlags::READ, MapFlags::SHARED, file, 0) }?;
        Ok(Self { base: base.cast(), length })
    }

    pub fn base(&self) -> *mut u8 {
        self.base
    }

    pub fn length(&self) -> usize {
        self.length
    }

    /// Puts the start of a file at `range`, copy-on-write.
    pub fn map_file(&mut self, range: Range<usize>, file: &File) -> io::Result<()> {
        // SAFETY: the range is this mapping's own.
        unsafe { mm::mmap(self.start(&range), range.len(), READ_WRITE, PRIVATE | MapFlags::FIXED, file, 0) }?;
        Ok(())
    }

    /// Gives the pages of `range` back to the system, and leaves zeros there.
    pub fn clear(&mut self, range: Range<usize>, accessible: bool) -> io::Result<()> {
        let access = if accessible { READ_WRITE } else { ProtFlags::empty() };
        // SAFETY: the range is this mapping's own.
        unsafe { mm::mmap_anonymous(self.start(&range), range.len(), access, PRIVATE | MapFlags::FIXED) }?;
        self.forbid_huge_pages(range);
        Ok(())
    }

    pub fn set_accessible(&mut self, range: Range<usize>, accessible: bool) -> io::Result<()> {
        let access = if accessible { MprotectFlags::READ | MprotectFlags::WRITE } else { MprotectFlags::empty() };
        // SAFETY: the range is this mapping's own.
        Ok(unsafe { mm::mprotect(self.start(&range), range.len(), access) }?)
    }

    /// With huge pages, one written byte would take 2 MiB, all of which would have to be reset.
    fn forbid_huge_pages(&self, range: Range<usize>) {
        let _start = self.start(&range);
        // SAFETY: this advice changes no contents. It fails only on a kernel that has no huge pages.
        #[cfg(target_os = "linux")]
        let _ = unsafe { mm::madvise(_start, range.len(), mm::Advice::LinuxNoHugepage) };
    }

    fn start(&self, range: &Range<usize>) -> *mut std::ffi::c_void {
        assert!(range.start <= range.end && range.end <= self.length, "a range lies outside its mapping");
        self.base.wrapping_add(range.start).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping's own, and nothing uses it any more.
        let _ = unsafe { mm::munmap(self.base.cast(), self.length) };
    }
}
