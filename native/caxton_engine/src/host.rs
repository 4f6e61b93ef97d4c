//! The host's three functions, as `caxton_wire::abi` describes them.

use crate::replay;
use caxton_wire::{
    Writer,
    abi::{MAX_RANDOM, channel, slot},
};
use std::{cell::Cell, mem::MaybeUninit, process};

mod raw {
    #[link(wasm_import_module = "caxton")]
    unsafe extern "C" {
        pub fn input(slot: u32, ptr: *mut u8, capacity: usize) -> usize;
        pub fn output(channel: u32, ptr: *const u8, length: usize) -> u32;
        pub safe fn wait(milliseconds: f64);
    }
}

pub use raw::wait;

/// Lends a slot's bytes to `read`. Small ones never touch the heap.
pub fn with_input<T>(slot: u32, read: impl FnOnce(&[u8]) -> T) -> T {
    let mut small = MaybeUninit::<[u8; 1024]>::uninit();
    // SAFETY: the host writes at most `capacity` bytes, which is the buffer's size.
    let length = unsafe { raw::input(slot, small.as_mut_ptr().cast(), size_of_val(&small)) };
    if length <= size_of_val(&small) {
        // SAFETY: the slot fitted, so the host wrote `length` bytes.
        return read(unsafe { std::slice::from_raw_parts(small.as_ptr().cast(), length) });
    }
    read(&read_exactly(slot, length))
}

/// A slot's bytes, with room for one more.
pub fn input(slot: u32) -> Vec<u8> {
    // SAFETY: with no capacity the host writes nothing.
    read_exactly(slot, unsafe { raw::input(slot, std::ptr::null_mut(), 0) })
}

pub fn may_fetch() -> bool {
    // SAFETY: with no capacity the host writes nothing.
    unsafe { raw::input(slot::FETCH_GRANT, std::ptr::null_mut(), 0) > 0 }
}

fn read_exactly(slot: u32, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + 1);
    // SAFETY: the slot is `length` bytes long, and the host writes them all.
    unsafe {
        raw::input(slot, bytes.as_mut_ptr(), length);
        bytes.set_len(length);
    }
    bytes
}

fn fill(slot: u32, buffer: &mut [u8]) {
    // SAFETY: the host writes at most `capacity` bytes, which is the buffer's size.
    unsafe { raw::input(slot, buffer.as_mut_ptr(), buffer.len()) };
}

/// Returns bytes of the engine's library, with room for one more.
pub fn library(offset: usize, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + 1);
    bytes.resize(length, 0);
    fill(slot::LIBRARY + offset as u32, &mut bytes);
    bytes
}

pub fn random(buffer: &mut [u8]) {
    if !replay::fill_random(buffer) {
        buffer.chunks_mut(MAX_RANDOM).for_each(|chunk| fill(slot::RANDOM, chunk));
    }
}

pub fn nanoseconds(clock: u32) -> u64 {
    let mut bytes = [0; 8];
    fill(clock, &mut bytes);
    u64::from_le_bytes(bytes)
}

thread_local!(static OUTPUTS: Cell<u32> = const { Cell::new(0) });

/// A number that changes whenever the guest writes, logs or asks for something.
pub fn outputs() -> u32 {
    OUTPUTS.get()
}

/// Whether the host wants more on this channel.
pub fn output(channel: u32, bytes: &[u8]) -> bool {
    OUTPUTS.set(OUTPUTS.get().wrapping_add((channel != channel::INTL).into()));
    // SAFETY: the host reads `length` bytes, which is the slice's size.
    unsafe { raw::output(channel, bytes.as_ptr(), bytes.len()) != 0 }
}

/// Ends the call for a breach of its caps, which no `catch` sees.
pub fn breach(channel: u32) -> ! {
    output(channel, &[]);
    process::abort()
}

/// Ends the call with an error.
pub fn fault(kind: &str, message: &str, stack: &str) -> ! {
    report(kind, message, stack, true)
}

/// Ends the call with an error, and says whether the call may be tried again.
pub fn report(kind: &str, message: &str, stack: &str, retry: bool) -> ! {
    let mut writer = Writer::new(usize::MAX);
    let _ = writer.list();
    for text in [kind, message, stack] {
        let _ = writer.text(&text[..text.floor_char_boundary(8192)]);
    }
    let _ = writer.bool(retry);
    writer.end();
    output(channel::FAULT, &writer.finish());
    process::abort()
}
