//! What the host keeps for a running guest, and the functions that the guest imports.
//! A guest that has broken into the engine can call them with anything.

pub mod abi;
pub mod component;
mod exchange;
mod intl;
mod streams;
mod wasi;
mod world;

pub use exchange::{Exchange, Log};
pub use intl::Locality;
pub use wasi::Exit;
pub use world::{Readings, Seed, Time, World};

use crate::{Caps, Fault, Kind, lock};
use caxton_wire::abi::{MAX_RANDOM, channel, slot};
use std::{
    cell::Cell,
    ops::Range,
    sync::{Arc, Mutex},
    task::Poll,
};
use wasmtime::{Caller, Engine, Linker, Memory, ResourceLimiter, Result, format_err};

/// The guest yields each time that it has used this much, some tens of microseconds.
pub const FUEL_BETWEEN_YIELDS: u64 = 100_000;
/// How many sends, timers and the like one turn may make.
const MAX_EFFECTS: usize = 10_000;
const MAX_FAULT: usize = 32 << 10;

/// A call is heavy once it has grown its memory by this much, because one
/// instruction could then fill it all.
const LIGHT_GROWTH: usize = 3 << 19;
/// A call is also heavy once the host has copied this many bytes for it.
const LIGHT_COPYING: usize = 256 << 10;
/// Converting a byte to terms costs as much as copying this many bytes.
const CONVERSION: usize = 16;

#[derive(Default)]
pub struct Inputs {
    pub input: Vec<u8>,
    pub state: Vec<u8>,
    pub context: Vec<u8>,
    pub locality: Locality,
    pub may_fetch: bool,
}

#[derive(Default)]
pub struct Outputs {
    pub result: Vec<u8>,
    pub state: Option<Vec<u8>>,
    pub effects: Vec<Vec<u8>>,
}

pub struct Guest {
    pub caps: Caps,
    pub outputs: Outputs,
    /// Whether the result is bytes, whose limit is exact.
    bytes_out: bool,
    inputs: Inputs,
    world: World,
    exchange: Arc<Mutex<Exchange>>,
    memory: Option<Memory>,
    light_memory: usize,
    copied: usize,
    effect_bytes: usize,
    /// The bytes of stack at the bottom of its memory. They do not count against `max_memory`.
    pub stack: usize,
    pub library: Option<Arc<[u8]>>,
    /// The total size of its memories, in bytes.
    allocated: usize,
    streams: streams::Streams,
    intl: intl::Intl,
    /// The agent ABI's last answer, and how many requests it has made.
    answer: Vec<u8>,
    requests: u32,
}

impl Guest {
    pub fn new(caps: Caps, inputs: Inputs, bytes_out: bool, world: World, exchange: Arc<Mutex<Exchange>>) -> Self {
        let (outputs, memory, streams, answer) = Default::default();
        let (light_memory, copied, effect_bytes, stack, allocated, requests) = (usize::MAX, 0, 0, 0, 0, 0);
        Self {
            caps,
            outputs,
            bytes_out,
            inputs,
            world,
            exchange,
            memory,
            light_memory,
            copied,
            effect_bytes,
            stack,
            library: None,
            allocated,
            streams,
            intl: intl::Intl::default(),
            answer,
            requests,
        }
    }

    pub fn idle(caps: Caps) -> Self {
        Self::new(caps, Inputs::default(), false, World::new(Seed::None, Time::Real), Arc::default())
    }

    pub fn seed(&mut self) -> u64 {
        let mut seed = [0; 8];
        self.world.fill(&mut seed);
        u64::from_le_bytes(seed)
    }

    /// The fuel that the guest has used beyond what its store shows.
    pub fn fuel_owed(&self) -> u64 {
        self.intl.owed
    }

    pub fn take_input(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.inputs.input)
    }

    async fn sleep(&mut self, milliseconds: f64) {
        lock(&self.exchange).waiting = Some(milliseconds);
        pause().await;
        if lock(&self.exchange).answers.is_empty() {
            self.world.waited(milliseconds);
        }
    }

    pub fn attach(&mut self, memory: Memory, size: usize) {
        self.memory = Some(memory);
        self.light_memory = size + LIGHT_GROWTH;
    }

    /// Counts the host's work for the guest, and yields before doing too much of it at once.
    async fn throttle(&mut self, bytes: usize) {
        self.copied += bytes;
        if self.copied > LIGHT_COPYING {
            self.copied = 0;
            lock(&self.exchange).heavy = true;
            pause().await;
        }
    }

    fn input_size(&self, slot: u32, capacity: usize) -> usize {
        match slot {
            slot::INPUT => self.inputs.input.len(),
            slot::STATE => self.inputs.state.len(),
            slot::CONTEXT => self.inputs.context.len(),
            slot::ANSWER => lock(&self.exchange).answers.front().map_or(0, Vec::len),
            slot::RANDOM => capacity.min(MAX_RANDOM),
            slot::WALL_CLOCK | slot::STEADY_CLOCK => 8,
            slot::FETCH_GRANT => self.inputs.may_fetch.into(),
            slot::INTL => self.intl.answer.len(),
            slot::LIBRARY.. => self.library_from(slot).len().min(capacity),
            _ => 0,
        }
    }

    fn library_from(&self, slot: u32) -> &[u8] {
        self.library.as_ref().and_then(|library| library.get((slot - slot::LIBRARY) as usize..)).unwrap_or_default()
    }

    /// `target` has the length that `input_size` gave.
    fn read(&mut self, slot: u32, target: &mut [u8]) {
        match slot {
            slot::INPUT => target.copy_from_slice(&self.inputs.input),
            slot::STATE => target.copy_from_slice(&self.inputs.state),
            slot::CONTEXT => target.copy_from_slice(&self.inputs.context),
            slot::ANSWER => target.copy_from_slice(&lock(&self.exchange).answers.pop_front().unwrap_or_default()),
            slot::RANDOM => self.world.fill(target),
            slot::WALL_CLOCK => target.copy_from_slice(&self.world.wall_clock().to_le_bytes()),
            slot::FETCH_GRANT => target.fill(1),
            slot::INTL => target.copy_from_slice(&std::mem::take(&mut self.intl.answer)),
            slot::LIBRARY.. => target.copy_from_slice(&self.library_from(slot)[..target.len()]),
            _ => target.copy_from_slice(&self.world.steady_clock().to_le_bytes()),
        }
    }

    fn count_output(&self, bytes: &[u8]) -> Result<(), Fault> {
        lock(&self.exchange).meter.add(bytes.len())
    }

    /// Takes the guest's output on a channel, and returns whether the channel accepts more.
    fn write(&mut self, channel: u32, bytes: &[u8]) -> Result<bool, Fault> {
        let limit = self.caps.max_output;
        let fit = |what: &str, size: usize, limit_here: usize| {
            if size <= limit_here { Ok(()) } else { Err(Fault::too_large(Kind::OutputTooLarge, what, limit)) }
        };
        // The engine measures values as JSON. On the wire they are little longer.
        let wire_limit = limit.saturating_add(limit / 64 + 64);
        match channel {
            channel::RESULT => {
                fit(
                    "the output",
                    self.outputs.result.len() + bytes.len(),
                    if self.bytes_out { limit } else { wire_limit },
                )?;
                self.count_output(bytes)?;
                self.outputs.result.extend_from_slice(bytes);
            }
            channel::STATE => {
                fit("the state", bytes.len(), wire_limit)?;
                self.count_output(bytes)?;
                self.outputs.state = Some(bytes.into());
            }
            channel::EFFECT => {
                self.effect_bytes += bytes.len();
                fit("all that the turn sends", self.effect_bytes, wire_limit)?;
                if self.outputs.effects.len() == MAX_EFFECTS {
                    let message = format!("a turn may make {MAX_EFFECTS} sends, timers and subscriptions, and no more");
                    return Err(Fault::new(Kind::OutputTooLarge, message));
                }
                self.count_output(bytes)?;
                self.outputs.effects.push(bytes.into());
            }
            channel::REQUEST => {
                let mut exchange = lock(&self.exchange);
                fit("all that the guest is asking for at once", exchange.request_bytes() + bytes.len(), wire_limit)?;
                exchange.request(bytes)?;
            }
            channel::FAULT => return Err(Fault::reported(&bytes[..bytes.len().min(MAX_FAULT)])),
            channel::OUT_OF_MEMORY => return Err(Fault::oom(self.caps.max_memory)),
            channel::TOO_LARGE => return Err(Fault::too_large(Kind::OutputTooLarge, "the output", limit)),
            _ => return Ok(lock(&self.exchange).log(channel.saturating_sub(channel::LOG), bytes)),
        }
        Ok(true)
    }
}

impl ResourceLimiter for Guest {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        self.allocated = self.allocated.saturating_add(desired - current);
        let memory = self.allocated.saturating_sub(self.stack);
        // An error traps the guest. Returning `false` would raise an exception that the guest could catch.
        if memory > self.caps.max_memory {
            return Err(Fault::oom(self.caps.max_memory).into());
        }
        let mut exchange = lock(&self.exchange);
        let more = memory.saturating_sub(exchange.memory);
        exchange.meter.add(more)?;
        exchange.memory = memory;
        if desired > self.light_memory {
            self.light_memory = usize::MAX;
            exchange.heavy = true;
        }
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        Ok(desired <= crate::config::MAX_TABLE)
    }

    fn tables(&self) -> usize {
        16
    }
}

pub fn offers(module: &str, name: &str) -> bool {
    match module {
        "caxton" => ["input", "output", "wait", "call", "answer"].contains(&name),
        wasi::MODULE => wasi::offers(name),
        _ => false,
    }
}

pub fn linker(engine: &Engine) -> Result<Linker<Guest>> {
    let mut linker = Linker::new(engine);
    linker
        .func_wrap_async("caxton", "input", |mut caller, (slot, start, capacity)| {
            Box::new(async move { input(&mut caller, slot, start, capacity).await })
        })?
        .func_wrap_async("caxton", "output", |caller, (channel, start, length)| {
            Box::new(output(caller, channel, start, length))
        })?
        .func_wrap_async("caxton", "wait", |mut caller: Caller<'_, Guest>, (time,)| {
            Box::new(async move { caller.data_mut().sleep(time).await })
        })?;
    abi::define(&mut linker)?;
    wasi::define(&mut linker)?;
    Ok(linker)
}

async fn input(caller: &mut Caller<'_, Guest>, slot: u32, start: u32, capacity: u32) -> Result<u32> {
    let size = caller.data().input_size(slot, capacity as usize);
    if (1..=capacity as usize).contains(&size) {
        caller.data_mut().throttle(size).await;
        let (target, guest) = region(caller, start as usize..start as usize + size)?;
        guest.read(slot, target);
    }
    Ok(u32::try_from(size)?)
}

async fn output(mut caller: Caller<'_, Guest>, channel: u32, start: u32, length: u32) -> Result<u32> {
    if channel == channel::INTL {
        return Box::pin(intl::serve(&mut caller, start, length)).await.map(|()| 1);
    }
    let weight = if channel == channel::STATE { 1 } else { CONVERSION };
    caller.data_mut().throttle(length as usize * weight).await;
    let (bytes, guest) = region(&mut caller, start as usize..start as usize + length as usize)?;
    Ok(guest.write(channel, bytes)?.into())
}

fn region<'a>(caller: &'a mut Caller<'_, Guest>, range: Range<usize>) -> Result<(&'a mut [u8], &'a mut Guest)> {
    let memory = caller.data().memory.ok_or_else(|| format_err!("the guest has no memory"))?;
    let (bytes, guest) = memory.data_and_store_mut(caller);
    let outside = || Fault::new(Kind::Trap, "the guest passed an address outside its memory");
    Ok((bytes.get_mut(range).ok_or_else(outside)?, guest))
}

thread_local!(static PAUSED: Cell<bool> = const { Cell::new(false) });

/// Whether the poll that has just ended on this thread did so by [`pause`], and not because of the fuel that it used.
pub fn take_paused() -> bool {
    PAUSED.replace(false)
}

/// Notes a pause on the thread that runs now. It is not inlined, because a fiber may go on in another thread.
#[inline(never)]
fn note_pause() {
    PAUSED.set(true);
}

/// Yields once to the caller of `Call::run`.
pub async fn pause() {
    note_pause();
    yield_as_for_fuel().await;
}

/// Yields once, and is counted as having used the fuel between two yields.
async fn yield_as_for_fuel() {
    let mut paused = false;
    std::future::poll_fn(|_| if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending }).await;
}
