//! WASI preview 1 with no files and no sockets: the standard streams, the given
//! environment, clocks, sleep and randomness.

use super::{CONVERSION, Guest, input, region};
use caxton_wire::abi::{MAX_RANDOM, slot};
use std::fmt;
use wasmtime::{Caller, FuncType, Linker, Result, Val, ValType};

pub const MODULE: &str = "wasi_snapshot_preview1";

const SUCCESS: i32 = 0;
const BAD_DESCRIPTOR: i32 = 8;
const INVALID: i32 = 28;
const MAX_VECTORS: u32 = 1024;

const SERVED: [&str; 15] = [
    "args_get",
    "args_sizes_get",
    "clock_res_get",
    "clock_time_get",
    "environ_get",
    "environ_sizes_get",
    "fd_close",
    "fd_fdstat_get",
    "fd_fdstat_set_flags",
    "fd_read",
    "fd_write",
    "poll_oneoff",
    "proc_exit",
    "random_get",
    "sched_yield",
];

/// These functions always return `BAD_DESCRIPTOR`. In a signature, `i` is a parameter of 32 bits, and `I` one of 64.
const REFUSED: [(&str, &str); 31] = [
    ("fd_advise", "iIIi"),
    ("fd_allocate", "iII"),
    ("fd_datasync", "i"),
    ("fd_fdstat_set_rights", "iII"),
    ("fd_filestat_get", "ii"),
    ("fd_filestat_set_size", "iI"),
    ("fd_filestat_set_times", "iIIi"),
    ("fd_pread", "iiiIi"),
    ("fd_prestat_dir_name", "iii"),
    ("fd_prestat_get", "ii"),
    ("fd_pwrite", "iiiIi"),
    ("fd_readdir", "iiiIi"),
    ("fd_renumber", "ii"),
    ("fd_seek", "iIii"),
    ("fd_sync", "i"),
    ("fd_tell", "ii"),
    ("path_create_directory", "iii"),
    ("path_filestat_get", "iiiii"),
    ("path_filestat_set_times", "iiiiIIi"),
    ("path_link", "iiiiiii"),
    ("path_open", "iiiiiIIii"),
    ("path_readlink", "iiiiii"),
    ("path_remove_directory", "iii"),
    ("path_rename", "iiiiii"),
    ("path_symlink", "iiiii"),
    ("path_unlink_file", "iii"),
    ("proc_raise", "i"),
    ("sock_accept", "iii"),
    ("sock_recv", "iiiiii"),
    ("sock_send", "iiiii"),
    ("sock_shutdown", "ii"),
];

#[derive(Debug, PartialEq, Eq)]
pub struct Exit(pub i32);

impl fmt::Display for Exit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the guest exited with status {}", self.0)
    }
}

impl std::error::Error for Exit {}

type Host<'a> = Caller<'a, Guest>;

pub fn offers(name: &str) -> bool {
    SERVED.contains(&name) || REFUSED.iter().any(|(known, _)| *known == name)
}

pub fn define(linker: &mut Linker<Guest>) -> Result<()> {
    for (name, parameters) in REFUSED {
        let parameters = parameters.chars().map(|kind| if kind == 'i' { ValType::I32 } else { ValType::I64 });
        linker.func_new(
            MODULE,
            name,
            FuncType::new(linker.engine(), parameters, [ValType::I32]),
            |_, _, results| {
                results[0] = Val::I32(BAD_DESCRIPTOR);
                Ok(())
            },
        )?;
    }
    let standard = |descriptor: u32| if descriptor <= 2 { SUCCESS } else { BAD_DESCRIPTOR };
    let arguments = || vec![b"guest\0".to_vec()];
    linker
        .func_wrap(MODULE, "args_sizes_get", move |mut host: Host<'_>, count, size| {
            sizes(&mut host, &arguments(), count, size)
        })?
        .func_wrap(MODULE, "args_get", move |mut host: Host<'_>, list, buffer| {
            strings(&mut host, &arguments(), list, buffer)
        })?
        .func_wrap_async(MODULE, "environ_sizes_get", |mut host: Host<'_>, (count, size)| {
            Box::new(async move {
                let all = environment(&mut host).await;
                sizes(&mut host, &all, count, size)
            })
        })?
        .func_wrap_async(MODULE, "environ_get", |mut host: Host<'_>, (list, buffer)| {
            Box::new(async move {
                let all = environment(&mut host).await;
                strings(&mut host, &all, list, buffer)
            })
        })?
        .func_wrap(MODULE, "clock_res_get", |mut host: Host<'_>, _clock: u32, at| {
            put(&mut host, at, &1000_u64.to_le_bytes())
        })?
        // Every clock is the wall clock, so that no clock is behind a reading that is kept in the snapshot.
        .func_wrap(MODULE, "clock_time_get", |mut host: Host<'_>, _clock: u32, _precision: u64, at| {
            let now = host.data().world.wall_clock().max(1);
            put(&mut host, at, &now.to_le_bytes())
        })?
        .func_wrap(MODULE, "fd_close", standard)?
        .func_wrap(MODULE, "fd_fdstat_set_flags", move |descriptor, _flags: u32| standard(descriptor))?
        .func_wrap(MODULE, "fd_fdstat_get", move |mut host: Host<'_>, descriptor, at| {
            // The descriptor has an unknown file type, and the rights to read and write.
            put(&mut host, at, &[[0; 8], 0x42_u64.to_le_bytes(), [0; 8]].concat()).map(|_| standard(descriptor))
        })?
        .func_wrap(MODULE, "sched_yield", || SUCCESS)?
        .func_wrap(MODULE, "proc_exit", |status: i32| -> Result<()> { Err(Exit(status).into()) })?
        .func_wrap_async(MODULE, "fd_read", |host, arguments| Box::new(transfer(host, false, arguments)))?
        .func_wrap_async(MODULE, "fd_write", |host, arguments| Box::new(transfer(host, true, arguments)))?
        .func_wrap_async(MODULE, "poll_oneoff", |host, arguments| Box::new(poll(host, arguments)))?
        .func_wrap_async(MODULE, "random_get", |mut host: Host<'_>, (start, length): (u32, u32)| {
            Box::new(async move {
                for done in (0..length).step_by(MAX_RANDOM) {
                    input(&mut host, slot::RANDOM, start.wrapping_add(done), length - done).await?;
                }
                Ok(SUCCESS)
            })
        })?;
    Ok(())
}

fn put(host: &mut Host<'_>, at: u32, bytes: &[u8]) -> Result<i32> {
    region(host, at as usize..at as usize + bytes.len())?.0.copy_from_slice(bytes);
    Ok(SUCCESS)
}

fn get<const N: usize>(host: &mut Host<'_>, at: usize) -> Result<[u8; N]> {
    Ok((&*region(host, at..at + N)?.0).try_into()?)
}

async fn environment(host: &mut Host<'_>) -> Vec<Vec<u8>> {
    host.data_mut().environment().await.iter().map(|(name, value)| format!("{name}={value}\0").into_bytes()).collect()
}

fn sizes(host: &mut Host<'_>, all: &[Vec<u8>], count: u32, size: u32) -> Result<i32> {
    put(host, count, &u32::try_from(all.len())?.to_le_bytes())?;
    put(host, size, &u32::try_from(all.iter().map(Vec::len).sum::<usize>())?.to_le_bytes())
}

fn strings(host: &mut Host<'_>, all: &[Vec<u8>], list: u32, mut buffer: u32) -> Result<i32> {
    for (string, index) in all.iter().zip(0..) {
        put(host, list.wrapping_add(4 * index), &buffer.to_le_bytes())?;
        put(host, buffer, string)?;
        buffer = buffer.wrapping_add(string.len() as u32);
    }
    Ok(SUCCESS)
}

async fn transfer(
    mut host: Host<'_>,
    writing: bool,
    (descriptor, vectors, count, done): (u32, u32, u32, u32),
) -> Result<i32> {
    if !(if writing { 1..=2 } else { 0..=0 }).contains(&descriptor) {
        return Ok(BAD_DESCRIPTOR);
    }
    let mut total = 0_u32;
    for vector in (vectors as usize..).step_by(8).take(count.min(MAX_VECTORS) as usize) {
        let [start, length] =
            [vector, vector + 4].map(|at| get(&mut host, at).map(|bytes| u32::from_le_bytes(bytes) as usize));
        let (start, length) = (start?, length?);
        let cost = if writing { length * CONVERSION } else { length.min(host.data().unread().len()) };
        host.data_mut().throttle(cost + 256).await;
        let (bytes, guest) = region(&mut host, start..start + length)?;
        let moved = if writing {
            guest.write_stream(descriptor == 1, bytes).map(|()| length)?
        } else {
            guest.read_stream(bytes)
        };
        total = total.wrapping_add(moved as u32);
    }
    put(&mut host, done, &total.to_le_bytes())
}

/// A stream is always ready. If the guest polls only clocks, this sleeps until the earliest is due.
async fn poll(mut host: Host<'_>, (subscriptions, events, count, done): (u32, u32, u32, u32)) -> Result<i32> {
    if !(1..=MAX_VECTORS).contains(&count) {
        return Ok(INVALID);
    }
    host.data_mut().throttle(count as usize * 256).await;
    let (now, mut waits) = (host.data().world.wall_clock(), Vec::new());
    for at in (subscriptions as usize..).step_by(48).take(count as usize) {
        let (data, [kind]) = (get::<8>(&mut host, at)?, get(&mut host, at + 8)?);
        let (time, [absolute]) = (u64::from_le_bytes(get(&mut host, at + 24)?), get(&mut host, at + 40)?);
        waits.push((
            if kind != 0 { 0 } else { time.saturating_sub(if absolute & 1 == 1 { now } else { 0 }) },
            data,
            kind,
        ));
    }
    let first = waits.iter().map(|(wait, ..)| *wait).min().unwrap_or(0);
    if first > 0 {
        host.data_mut().sleep(first as f64 / 1e6).await;
    }
    waits.retain(|(wait, ..)| *wait == first);
    for ((_, data, kind), index) in waits.iter().zip(0..) {
        put(
            &mut host,
            events.wrapping_add(32 * index),
            &[*data, [0, 0, *kind, 0, 0, 0, 0, 0], [0; 8], [0; 8]].concat(),
        )?;
    }
    put(&mut host, done, &(waits.len() as u32).to_le_bytes())
}
