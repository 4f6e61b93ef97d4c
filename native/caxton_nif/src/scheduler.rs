//! The node's one scheduler, whose waiters are BEAM processes.

use crate::atoms;
use caxton_sandbox::lock;
use caxton_tenants::{Capacity, Refusal, Scheduler};
use once_cell::sync::Lazy;
use rustler::{Atom, Encoder, Env, LocalPid, OwnedEnv, Term, env::SavedTerm};
use std::{sync::Mutex, time::Instant};

static SCHEDULER: Lazy<Mutex<Scheduler<Waiter>>> = Lazy::new(|| Mutex::new(Scheduler::new(Instant::now())));

/// A process that waits for the message `{:caxton_admitted, tag}`.
pub struct Waiter {
    pid: LocalPid,
    heap: OwnedEnv,
    tag: SavedTerm,
}

impl Waiter {
    pub fn new(tag: Term<'_>) -> Self {
        let heap = OwnedEnv::new();
        Self { pid: tag.get_env().pid(), tag: heap.save(tag), heap }
    }

    /// Returns whether the waiter is done with. If its process has died, the destructor of its permit passes on what it
    /// was granted.
    pub fn wake(&self, env: Env<'_>) -> bool {
        let tag = self.heap.run(|own| self.tag.load(own).in_env(env));
        env.send(&self.pid, (atoms::caxton_admitted(), tag)).is_ok() || !self.pid.is_alive(env)
    }
}

/// Changes the scheduler, and wakes those whose turn has come. That happens under the lock, so a process that has left
/// its queue is never woken afterwards.
///
/// A process that is killed on a dirty scheduler finishes its NIF, but can send nothing. Its waiters are woken by the
/// next change, which is at the latest the release of its own permit.
pub fn change<T>(env: Env<'_>, work: impl FnOnce(&mut Scheduler<Waiter>, Instant) -> T) -> T {
    let now = Instant::now();
    let mut scheduler = lock(&SCHEDULER);
    let result = work(&mut scheduler, now);
    scheduler.woken().retain(|waiter| !waiter.wake(env));
    result
}

/// Does work that frees nothing, and so wakes nobody.
pub fn with<T>(work: impl FnOnce(&mut Scheduler<Waiter>) -> T) -> T {
    work(&mut lock(&SCHEDULER))
}

/// Converts a refusal to `Caxton.Native.refusal()`.
pub fn refusal_term(env: Env<'_>, refusal: Refusal) -> Term<'_> {
    match refusal {
        Refusal::Concurrency(limit) => (atoms::max_concurrency(), limit).encode(env),
        Refusal::FuelRate(limit, time) => {
            (atoms::fuel_rate(), limit, u64::try_from(time.as_millis() + 1).unwrap_or(u64::MAX)).encode(env)
        }
        Refusal::MemoryQuota(limit) => (atoms::max_memory(), limit).encode(env),
        Refusal::Runtime(limit) => (atoms::max_instances(), limit).encode(env),
        Refusal::Pool(limit) => (atoms::pool_size(), limit).encode(env),
        Refusal::Memory(limit) => (atoms::max_total_memory(), limit).encode(env),
    }
}

#[rustler::nif]
fn set_capacity(
    env: Env<'_>,
    normal_schedulers: usize,
    dirty_schedulers: usize,
    instances: usize,
    memory: usize,
) -> Atom {
    let capacity = Capacity { normal_schedulers, dirty_schedulers, instances, memory };
    change(env, |scheduler, now| scheduler.set_capacity(capacity, now));
    atoms::ok()
}

/// Elixir holds a runtime as a number and not as a resource, so that it outlives a reload of the NIF's module. It
/// takes 24 bytes and is never freed.
#[rustler::nif]
fn add_runtime(max_instances: usize) -> usize {
    with(|scheduler| scheduler.add_runtime(max_instances))
}

/// Returns whether any process still waits.
#[rustler::nif]
fn tick(env: Env<'_>) -> bool {
    change(env, |scheduler, now| scheduler.tick(now))
}

/// Returns the bytes that all guests hold, and their bound.
#[rustler::nif]
fn total_memory() -> (usize, usize) {
    with(|scheduler| scheduler.memory())
}
