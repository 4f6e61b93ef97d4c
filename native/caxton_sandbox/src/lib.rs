//! The wasmtime host: one compiled [`Engine`], a [`Snapshot`] for each program,
//! and [`Call`]s that run in slices, each in a fresh instance.
//!
//! Nothing here blocks or keeps time for a call. Whoever drives a call decides
//! which thread runs each slice, serves its requests, and drops it when it is late.

mod call;
mod caps;
mod code;
mod compiler;
mod config;
mod disk_cache;
mod engine;
mod entry;
mod fault;
mod guest;
mod hot;
mod instance;
pub mod json;
mod memory;
mod meter;
mod portable;
mod precompile;
mod programs;
mod reclaim;
mod rewrite;
mod snapshot;
pub mod source;
mod tables;

pub use call::{Call, Job, Lane, Outcome, Step};
pub use caps::Caps;
pub use compiler::Wasm;
pub use engine::{Engine, Settings};
pub use entry::Mode;
pub use fault::{Fault, Kind};
pub use guest::{Locality, Log, Readings, Seed, Time};
pub use memory::Reset;
pub use meter::{Budget, Meter};
pub use precompile::precompile;
pub use programs::{Program, ProgramId};
pub use reclaim::drop_in_background;
pub use snapshot::Snapshot;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No critical section here leaves its data half changed, so a poisoned lock is still good.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
