//! Guests' linear memories and stacks.
//!
//! An [`Image`] is a memory's contents at the start of a call, in a file. A slot maps that file copy-on-write. After a
//! call, the pages that it wrote are copied back from the image, and the slot waits in the [`Pool`] for the next call
//! on the same image. That is several times cheaper than mapping the file again and taking the page faults again.
//!
//! wasmtime's own pool works the same way, but only on Linux 6.7 and later. So it serves components alone, whose
//! memories wasmtime must initialise itself.

mod dirty;
mod fibers;
mod file;
mod image;
mod lease;
mod mapping;
mod pool;
mod slot;

pub use dirty::Reset;
pub use fibers::Fibers;
pub use image::Image;
pub use lease::{Lease, Leases};
pub use pool::Pool;
