//! Giving memory back without holding up a scheduler.

use once_cell::sync::Lazy;
use std::{
    sync::mpsc::{Sender, channel},
    thread,
};

type Task = Box<dyn FnOnce() + Send>;

static TASKS: Lazy<Sender<Task>> = Lazy::new(|| {
    let (sender, receiver) = channel::<Task>();
    // If the thread cannot start, sending fails and a task is dropped in place.
    drop(
        thread::Builder::new()
            .name("caxton_reclaim".into())
            .spawn(move || receiver.into_iter().for_each(|task| task())),
    );
    sender
});

/// Runs `task` on the background thread.
pub fn run_in_background(task: impl FnOnce() + Send + 'static) {
    drop(TASKS.send(Box::new(task)));
}

/// Drops `value` on the background thread, because unmapping 64 MiB takes milliseconds.
pub fn drop_in_background(value: impl Send + 'static) {
    run_in_background(move || drop(value));
}

/// Returns the whole pages in `start..start + length` to the system. Elsewhere than
/// on Linux, wasmtime remaps a slot whole and there is nothing to do.
///
/// # Safety
///
/// The range must lie in a private mapping whose present contents nobody needs.
pub unsafe fn discard(start: usize, length: usize) {
    if cfg!(target_os = "linux") {
        // SAFETY: `sysconf` only reads a setting.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let (first, end) = (start.next_multiple_of(page), (start + length) / page * page);
        // SAFETY: the pages lie within the caller's range.
        unsafe { libc::madvise(first as *mut _, end.saturating_sub(first), libc::MADV_DONTNEED) };
    }
}
