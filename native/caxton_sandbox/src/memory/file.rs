//! The file that holds an image's bytes.

use super::mapping::{Mapping, page_size};
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, slice};

/// The largest page of any system that we run on.
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
}

/// A memory's contents. They are zeros outside `used`, and the file holds only that range.
pub struct Contents {
    pub used: Range<usize>,
    /// `None` if the whole memory is zeros.
    stored: Option<(File, Mapping)>,
}

impl Contents {
    /// Copies `memory`, with zeros in place of its first `stack` bytes, which are dead between calls.
    pub fn new(memory: &[u8], stack: usize, in_memory: bool) -> io::Result<Self> {
        let page = page_size();
        let mut starts = (stack..memory.len()).step_by(page).collect::<Vec<_>>();
        starts.retain(|&start| !is_zero(&memory[start..start + page]));
        let (Some(&first), Some(&last)) = (starts.first(), starts.last()) else {
            return Ok(Self { used: 0..0, stored: None });
        };
        let (used, file) = (first..last + page, create(in_memory)?);
        // Holes would save space, but a full disk would then end the node with a signal when one of them is read.
        file.write_all_at(&memory[used.clone()], 0)?;
        let view = Mapping::read_only(&file, used.len())?;
        Ok(Self { used, stored: Some((file, view)) })
    }

    pub fn file(&self) -> Option<&File> {
        self.stored.as_ref().map(|(file, _)| file)
    }

    /// Returns `length` bytes from `start`. They must lie within one of the system's pages.
    pub fn page(&self, start: usize, length: usize) -> &[u8] {
        match &self.stored {
            Some((_, view)) if self.used.contains(&start) => {
                // SAFETY: the view is readable, and nothing writes to its file, which has no name.
                let bytes = unsafe { slice::from_raw_parts(view.base(), view.length()) };
                &bytes[start - self.used.start..][..length]
            }
            _ => &ZEROS[..length],
        }
    }
}

/// Makes a file that has no name. Only Linux can keep one in memory alone.
fn create(in_memory: bool) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    if in_memory && let Ok(file) = rustix::fs::memfd_create("caxton-image", rustix::fs::MemfdFlags::CLOEXEC) {
        return Ok(file.into());
    }
    let _ = in_memory;
    tempfile::tempfile()
}
