//! The ways to find the pages that a call has written.

use super::mapping::{Mapping, page_size};
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

/// How a slot is reset after a call. Each is slower than the one before, and works on more systems.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// The kernel lists the written pages. This needs Linux 6.7.
    Scan,
    /// They are picked out of `/proc/self/pagemap`, which any Linux has.
    Pagemap,
    /// Every page is compared with the image.
    Compare,
}

/// Asks the kernel which pages of a private mapping have a copy of their own.
pub struct PageTable {
    pagemap: File,
    reset: Reset,
}

impl PageTable {
    /// Returns the first way, from `wanted` on, that gives the right answer on this system. `None` leaves comparing.
    pub fn open(wanted: Reset) -> Option<Self> {
        let ways = [Reset::Scan, Reset::Pagemap].into_iter().skip_while(|&way| way != wanted);
        ways.filter_map(|reset| Some(Self { pagemap: File::open("/proc/self/pagemap").ok()?, reset }))
            .find(|table| table.works().unwrap_or(false))
    }

    pub fn reset(&self) -> Reset {
        self.reset
    }

    /// Some sandboxed kernels answer without an error, and without the truth.
    fn works(&self) -> io::Result<bool> {
        let page = page_size();
        let mut mapping = Mapping::reserve(3 * page)?;
        mapping.set_accessible(0..3 * page, true)?;
        // SAFETY: the page is accessible, and nothing else refers to it.
        unsafe { mapping.base().add(page).write_volatile(1) };
        let mut found = Vec::new();
        self.written(&mapping, 3 * page, &mut found)?;
        Ok(found.len() == 1 && found[0] == (page..2 * page))
    }

    /// Adds the written ranges among the first `length` bytes of `mapping` to `found`.
    pub fn written(&self, mapping: &Mapping, length: usize, found: &mut Vec<Range<usize>>) -> io::Result<()> {
        match self.reset {
            #[cfg(target_os = "linux")]
            Reset::Scan => scan::written(&self.pagemap, mapping.base().addr(), length, found),
            _ => self.read(mapping.base().addr(), length, found),
        }
    }

    /// The file has eight bytes for each page, which the kernel's `admin-guide/mm/pagemap` describes.
    fn read(&self, base: usize, length: usize, found: &mut Vec<Range<usize>>) -> io::Result<()> {
        const PRESENT_OR_SWAPPED: u64 = 0b11 << 62;
        const OF_A_FILE: u64 = 1 << 61;
        let page = page_size();
        let mut entries = vec![0; length / page * 8];
        self.pagemap.read_exact_at(&mut entries, (base / page * 8) as u64)?;
        for (index, &entry) in entries.as_chunks().0.iter().enumerate() {
            let (entry, start) = (u64::from_ne_bytes(entry), index * page);
            if entry & PRESENT_OR_SWAPPED != 0 && entry & OF_A_FILE == 0 {
                match found.last_mut() {
                    Some(last) if last.end == start => last.end += page,
                    _ => found.push(start..start + page),
                }
            }
        }
        Ok(())
    }
}

/// The `PAGEMAP_SCAN` request, with the names of `linux/fs.h`.
#[cfg(target_os = "linux")]
mod scan {
    use std::{fs::File, io, ops::Range, os::fd::AsRawFd};

    const PAGEMAP_SCAN: libc::Ioctl = libc::_IOWR::<Arguments>(b'f' as u32, 16);
    const PAGE_IS_FILE: u64 = 1 << 2;
    const PAGE_IS_PRESENT: u64 = 1 << 3;
    const PAGE_IS_SWAPPED: u64 = 1 << 4;
    const PAGE_IS_PFNZERO: u64 = 1 << 5;

    #[repr(C)]
    #[derive(Default)]
    struct Arguments {
        size: u64,
        flags: u64,
        start: u64,
        end: u64,
        walk_end: u64,
        vec: u64,
        vec_len: u64,
        max_pages: u64,
        category_inverted: u64,
        category_mask: u64,
        category_anyof_mask: u64,
        return_mask: u64,
    }

    #[repr(C)]
    #[derive(Clone, Copy, Default)]
    struct Region {
        start: u64,
        end: u64,
        categories: u64,
    }

    pub fn written(pagemap: &File, base: usize, length: usize, found: &mut Vec<Range<usize>>) -> io::Result<()> {
        let mut regions = [Region::default(); 64];
        let (mut start, end) = (base as u64, (base + length) as u64);
        while start < end {
            let mut arguments = Arguments {
                size: size_of::<Arguments>() as u64,
                start,
                end,
                vec: regions.as_mut_ptr().expose_provenance() as u64,
                vec_len: regions.len() as u64,
                category_inverted: PAGE_IS_FILE | PAGE_IS_PFNZERO,
                category_mask: PAGE_IS_FILE | PAGE_IS_PFNZERO,
                category_anyof_mask: PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
                ..Arguments::default()
            };
            // SAFETY: the kernel writes to `arguments`, and to at most `vec_len` regions.
            let count = unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN, &raw mut arguments) };
            let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
            found
                .extend(regions[..count].iter().map(|region| region.start as usize - base..region.end as usize - base));
            start = arguments.walk_end;
        }
        Ok(())
    }
}
