//! Decides which tenant gets the node's CPU, instances and memory, and counts what each has used.
//!
//! Nothing here blocks, locks or reads a clock. A caller that must wait leaves a value of the type `W` in a queue, and
//! that value comes back from [`Scheduler::woken`] when its turn has come.

mod admission;
mod cpu;
mod fuel;
mod holdings;
mod id;
mod memory;
mod semaphore;
mod settings;
mod tenant;

pub use admission::{Demand, Refusal, Ticket};
pub use cpu::{CpuPermit, Work};
pub use holdings::Resting;
pub use id::TenantId;
pub use memory::Shortage;
pub use semaphore::{Semaphore, SemaphoreTicket};
pub use settings::{Limits, Settings};
pub use tenant::{Counters, Usage};

use std::{collections::BTreeMap, time::Instant};

/// What the node has to share out.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub normal_schedulers: usize,
    pub dirty_schedulers: usize,
    pub instances: usize,
    pub memory: usize,
}

/// The state of one node. Each of the other modules has the methods for one resource.
pub struct Scheduler<W> {
    tenants: tenant::Tenants<W>,
    defaults: Limits,
    /// Each reserved prefix of names, and the tenant that it belongs to.
    prefixes: BTreeMap<String, TenantId>,
    cpu: cpu::Cpu,
    admission: admission::Admission,
    memory: memory::Memory,
    /// Counts the places that have been given out in any queue.
    sequence: u64,
    woken: Vec<W>,
}

impl<W> Scheduler<W> {
    /// Returns a scheduler that admits nothing until it is given its capacity.
    pub fn new(now: Instant) -> Self {
        Self {
            tenants: tenant::Tenants::new(),
            defaults: Limits::default(),
            prefixes: BTreeMap::new(),
            cpu: cpu::Cpu::new(now),
            admission: admission::Admission::new(),
            memory: memory::Memory::default(),
            sequence: 0,
            woken: Vec::new(),
        }
    }

    pub fn set_capacity(&mut self, capacity: Capacity, now: Instant) {
        self.cpu.set_threads(capacity.normal_schedulers, capacity.dirty_schedulers);
        self.admission.set_pool_size(capacity.instances);
        self.memory.bound = capacity.memory;
        self.tick(now);
    }

    /// Grants what the passing of time has made possible, and returns whether anyone still waits. While anyone does,
    /// it must be called every few milliseconds.
    pub fn tick(&mut self, now: Instant) -> bool {
        self.dispatch_cpu(now);
        self.unpark_refuelled(now);
        self.dispatch_instances(now);
        self.cpu.has_waiters() || self.admission.has_waiters()
    }

    /// Returns the waiters whose requests have been granted. The caller removes those that it has told.
    pub fn woken(&mut self) -> &mut Vec<W> {
        &mut self.woken
    }

    fn next_number(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }
}
