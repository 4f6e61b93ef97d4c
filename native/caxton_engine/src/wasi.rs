//! The system calls that wasi-libc makes, answered inside the guest. Each
//! import costs time whenever an instance is made, so the engine has few.

use crate::{host, replay};
use caxton_wire::abi::slot;

const SUCCESS: i32 = 0;
const BAD_DESCRIPTOR: i32 = 8;

macro_rules! system_calls {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[unsafe(export_name = concat!("__imported_wasi_snapshot_preview1_", stringify!($name)))]
        unsafe extern "C" fn $name($($arg: $type),*) $(-> $result)? $body
    )*};
}

system_calls! {
    fn clock_time_get(id: u32, _precision: u64, time: *mut u64) -> i32 {
        let clock = if id == 0 { slot::WALL_CLOCK } else { slot::STEADY_CLOCK };
        let now = replay::time().filter(|_| id == 0).unwrap_or_else(|| host::nanoseconds(clock));
        // SAFETY: libc passes the address of a `u64`.
        unsafe { time.write(now) };
        SUCCESS
    }

    fn environ_sizes_get(count: *mut usize, size: *mut usize) -> i32 {
        // SAFETY: libc passes the addresses of two `usize`s.
        unsafe {
            count.write(0);
            size.write(0);
        }
        SUCCESS
    }

    // QuickJS asks once, for the keys of its hash tables. Fixed keys make a call's fuel the same on every node.
    fn random_get(buffer: *mut u8, length: usize) -> i32 {
        // SAFETY: libc passes a buffer of that length.
        fastrand::Rng::with_seed(1).fill(unsafe { std::slice::from_raw_parts_mut(buffer, length) });
        SUCCESS
    }

    fn environ_get(_pointers: u32, _buffer: u32) -> i32 { SUCCESS }
    fn fd_close(_fd: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_fdstat_get(_fd: u32, _stat: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_prestat_get(_fd: u32, _stat: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_prestat_dir_name(_fd: u32, _path: u32, _length: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_read(_fd: u32, _vectors: u32, _count: u32, _read: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_seek(_fd: u32, _offset: i64, _whence: u32, _position: u32) -> i32 { BAD_DESCRIPTOR }
    fn fd_write(_fd: u32, _vectors: u32, _count: u32, _written: u32) -> i32 { BAD_DESCRIPTOR }
    fn proc_exit(_code: u32) { core::arch::wasm32::unreachable() }
}
