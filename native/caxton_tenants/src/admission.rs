//! Admits calls. A call needs a place in its runtime, a slot of the node's pool, memory, and room in its tenant's
//! quotas. It gets all of them in one step, so a call that waits for one holds none of the others.
//!
//! What comes free goes to the waiting tenant that has the fewest instances for its weight.

use crate::{Scheduler, TenantId};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

/// What a call needs to start.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// What [`Scheduler::add_runtime`] gave, or 0 for a call that has no runtime.
    pub runtime: usize,
    pub memory: usize,
}

/// The limit that a call has met. A number is that limit's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Concurrency(u64),
    /// The duration is how long the tenant takes to repay its debt.
    FuelRate(u64, Duration),
    MemoryQuota(u64),
    Runtime(usize),
    Pool(usize),
    Memory(usize),
}

impl Refusal {
    pub fn is_quota(self) -> bool {
        matches!(self, Self::Concurrency(_) | Self::FuelRate(..) | Self::MemoryQuota(_))
    }
}

/// An admission, or a place in the queue for one. It must be given to [`Scheduler::release`].
#[must_use]
#[derive(Debug)]
pub struct Ticket {
    tenant: TenantId,
    demand: Demand,
    number: u64,
    /// Fuel that is set aside while a queued call runs. Without it, all of a tenant's waiting calls would start at the
    /// moment when its debt is repaid.
    deposit: u64,
}

impl Ticket {
    pub fn tenant(&self) -> TenantId {
        self.tenant
    }

    pub fn memory(&self) -> usize {
        self.demand.memory
    }
}

/// A runtime's or the node's instances.
struct Slots {
    size: usize,
    used: usize,
    /// Whether any tenant has used them. Until then, work with no tenant may take the last one.
    shared: bool,
}

impl Slots {
    fn new(size: usize) -> Self {
        Self { size, used: 0, shared: false }
    }

    fn free(&self) -> usize {
        self.size.saturating_sub(self.used)
    }

    /// The last sixteenth is a reserve, of which a tenant gets about a quarter if it holds few instances.
    fn has_room(&self, id: TenantId, held: usize) -> bool {
        let reserved = self.size >= 4 && (self.shared || id != TenantId::NONE);
        let reserve = if reserved { self.size.div_ceil(16).min(64) } else { 0 };
        self.free() > reserve || 3 * held < self.free()
    }

    fn take(&mut self, id: TenantId) {
        self.used += 1;
        self.shared |= id != TenantId::NONE;
    }
}

/// A tenant's instances for its weight, and then its place among equals.
type Rank = (u64, u64, TenantId);
/// Calls wait in order within a queue. There is one for each runtime and each order of magnitude of memory, so that a
/// call which cannot start does not hold up those that could.
type QueueKey = (usize, u32);

fn queue_key(demand: Demand) -> QueueKey {
    (demand.runtime, demand.memory.max(1).ilog2())
}

pub(crate) struct Admission {
    pool: Slots,
    runtimes: Vec<Slots>,
    /// How many calls wait, for each runtime that has any.
    waiting: BTreeMap<usize, usize>,
    /// The waiting tenants, but for those that are *parked* because their own quotas hold them up.
    ranks: BTreeSet<Rank>,
    /// The parked tenants that wait for fuel.
    in_debt: BTreeSet<TenantId>,
}

impl Admission {
    pub fn new() -> Self {
        let (waiting, ranks, in_debt) = Default::default();
        Self { pool: Slots::new(0), runtimes: vec![Slots::new(usize::MAX)], waiting, ranks, in_debt }
    }

    pub fn set_pool_size(&mut self, size: usize) {
        self.pool.size = size;
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    fn could_admit_anyone(&self) -> bool {
        !self.ranks.is_empty()
            && self.pool.free() > 0
            && self.waiting.keys().any(|&runtime| self.runtimes[runtime].free() > 0)
    }
}

struct Waiter<W> {
    demand: Demand,
    deposit: u64,
    waiter: W,
}

/// One tenant's part.
pub(crate) struct Share<W> {
    pub running: usize,
    /// Pairs of a runtime and the tenant's instances in it. A tenant uses few runtimes.
    by_runtime: Vec<(usize, usize)>,
    queues: BTreeMap<QueueKey, BTreeMap<u64, Waiter<W>>>,
    rank: Option<Rank>,
    /// The fuel of its last call.
    usual_fuel: u64,
}

impl<W> Share<W> {
    pub fn new() -> Self {
        Self { running: 0, by_runtime: Vec::new(), queues: BTreeMap::new(), rank: None, usual_fuel: 0 }
    }

    pub fn waiting(&self) -> usize {
        self.queues.values().map(BTreeMap::len).sum()
    }

    fn running_in(&self, runtime: usize) -> usize {
        self.by_runtime.iter().find(|&&(own, _)| own == runtime).map_or(0, |&(_, count)| count)
    }

    fn count(&mut self, runtime: usize, change: isize) {
        self.running = self.running.saturating_add_signed(change);
        match self.by_runtime.iter_mut().find(|(own, _)| *own == runtime) {
            Some((_, count)) => *count = count.saturating_add_signed(change),
            None => self.by_runtime.push((runtime, 1)),
        }
        self.by_runtime.retain(|&(_, count)| count > 0);
    }
}

/// What a waiting tenant can do now.
enum Outlook {
    Start(QueueKey, u64),
    WaitForRoom,
    Park { for_fuel: bool },
}

impl<W> Scheduler<W> {
    pub fn add_runtime(&mut self, max_instances: usize) -> usize {
        self.admission.runtimes.push(Slots::new(max_instances));
        self.admission.runtimes.len() - 1
    }

    pub fn has_runtime(&self, runtime: usize) -> bool {
        runtime < self.admission.runtimes.len()
    }

    /// Admits a call if it can start now. No call that waits could have taken its place, or it would have done so.
    pub fn try_admit(&mut self, id: TenantId, demand: Demand, now: Instant) -> Result<Ticket, Refusal> {
        // Fuel comes back between two ticks, and those who wait for it go first.
        if self.admission.in_debt.contains(&id) {
            self.unpark(id);
            self.dispatch_instances(now);
        }
        self.check(id, demand, now)?;
        self.take(id, demand, 0, now);
        Ok(Ticket { tenant: id, demand, number: 0, deposit: 0 })
    }

    /// Admits a call and returns `true`, or queues it and returns `false`.
    pub fn admit(&mut self, id: TenantId, demand: Demand, now: Instant, waiter: impl FnOnce() -> W) -> (Ticket, bool) {
        if let Ok(ticket) = self.try_admit(id, demand, now) {
            return (ticket, true);
        }
        let number = self.next_number();
        let share = &mut self.tenants[id].instances;
        let deposit = share.usual_fuel;
        share.queues.entry(queue_key(demand)).or_default().insert(number, Waiter { demand, deposit, waiter: waiter() });
        *self.admission.waiting.entry(demand.runtime).or_default() += 1;
        self.unpark(id);
        (Ticket { tenant: id, demand, number, deposit }, false)
    }

    /// Leaves the queue, or ends a call that used `fuel` and has `grown` by so many bytes.
    pub fn release(&mut self, ticket: Ticket, grown: usize, fuel: u64, now: Instant) {
        let Ticket { tenant: id, demand, number, deposit } = ticket;
        if self.dequeue(id, queue_key(demand), number).is_none() {
            self.admission.pool.used -= 1;
            self.admission.runtimes[demand.runtime].used -= 1;
            self.update_memory(id, |tenant| tenant.memory.instances -= demand.memory + grown);
            self.add_fuel(id, deposit as f64, now);
            let share = &mut self.tenants[id].instances;
            share.count(demand.runtime, -1);
            share.usual_fuel = if fuel > 0 { fuel } else { share.usual_fuel };
        }
        self.requeue(id);
        self.dispatch_instances(now);
    }

    pub(crate) fn dispatch_instances(&mut self, now: Instant) {
        // Those that come before this rank have been looked at. Admitting another call cannot have helped them.
        let mut from = (0, 0, TenantId::NONE);
        while self.admission.could_admit_anyone() {
            let Some(&rank) = self.admission.ranks.range(from..).next() else { return };
            let (share, turn, id) = rank;
            from = (share, turn + 1, TenantId::NONE);
            match self.outlook(id, now) {
                Outlook::Start(key, number) => self.start_waiter(id, key, number, now),
                Outlook::WaitForRoom => {}
                Outlook::Park { for_fuel } => self.park(id, for_fuel),
            }
        }
    }

    pub(crate) fn unpark_refuelled(&mut self, now: Instant) {
        let refuelled = self.admission.in_debt.iter().copied().filter(|&id| self.check_fuel(id, now).is_ok());
        for id in Vec::from_iter(refuelled) {
            self.unpark(id);
        }
    }

    /// Has a parked tenant looked at again.
    pub(crate) fn unpark(&mut self, id: TenantId) {
        if self.tenants[id].instances.rank.is_none() {
            self.requeue(id);
        }
    }

    /// Gives a tenant its present rank, behind its equals, if any of its calls wait.
    pub(crate) fn requeue(&mut self, id: TenantId) {
        self.park(id, false);
        if !self.tenants[id].instances.queues.is_empty() {
            let share = ((self.tenants[id].instances.running as u64) << 16) / self.tenants[id].weight();
            let rank = (share, self.next_number(), id);
            self.tenants[id].instances.rank = Some(rank);
            self.admission.ranks.insert(rank);
        }
    }

    fn park(&mut self, id: TenantId, for_fuel: bool) {
        if let Some(rank) = self.tenants[id].instances.rank.take() {
            self.admission.ranks.remove(&rank);
        }
        if for_fuel {
            self.admission.in_debt.insert(id);
        } else {
            self.admission.in_debt.remove(&id);
        }
    }

    fn outlook(&self, id: TenantId, now: Instant) -> Outlook {
        let firsts = self.tenants[id].instances.queues.iter().filter_map(|(&key, queue)| {
            let (&number, first) = queue.first_key_value()?;
            Some((number, key, first.demand))
        });
        let mut firsts = Vec::from_iter(firsts);
        firsts.sort_unstable_by_key(|&(number, ..)| number);
        let mut outlook = Outlook::Park { for_fuel: false };
        for (number, key, demand) in firsts {
            match self.check(id, demand, now) {
                Ok(()) => return Outlook::Start(key, number),
                Err(Refusal::FuelRate(..)) => return Outlook::Park { for_fuel: true },
                Err(refusal) if refusal.is_quota() => {}
                Err(_) => outlook = Outlook::WaitForRoom,
            }
        }
        outlook
    }

    fn start_waiter(&mut self, id: TenantId, key: QueueKey, number: u64, now: Instant) {
        if let Some(Waiter { demand, deposit, waiter }) = self.dequeue(id, key, number) {
            self.take(id, demand, deposit, now);
            self.woken.push(waiter);
        }
    }

    fn dequeue(&mut self, id: TenantId, key: QueueKey, number: u64) -> Option<Waiter<W>> {
        let queues = &mut self.tenants[id].instances.queues;
        let queue = queues.get_mut(&key)?;
        let waiter = queue.remove(&number)?;
        if queue.is_empty() {
            queues.remove(&key);
        }
        let runtime = waiter.demand.runtime;
        self.admission.waiting.entry(runtime).and_modify(|count| *count -= 1);
        if self.admission.waiting.get(&runtime) == Some(&0) {
            self.admission.waiting.remove(&runtime);
        }
        Some(waiter)
    }

    fn check(&self, id: TenantId, demand: Demand, now: Instant) -> Result<(), Refusal> {
        let (share, limits) = (&self.tenants[id].instances, &self.tenants[id].limits);
        self.check_fuel(id, now)?;
        if let Some(limit) = limits.max_concurrency.filter(|&limit| share.running as u64 >= limit) {
            return Err(Refusal::Concurrency(limit));
        }
        self.check_memory_quota(id, 0, demand.memory)?;
        let (runtime, pool) = (&self.admission.runtimes[demand.runtime], &self.admission.pool);
        if !runtime.has_room(id, share.running_in(demand.runtime)) {
            return Err(Refusal::Runtime(runtime.size));
        }
        if !pool.has_room(id, share.running) {
            return Err(Refusal::Pool(pool.size));
        }
        self.check_memory_bound(id, 0, demand.memory)
    }

    fn check_fuel(&self, id: TenantId, now: Instant) -> Result<(), Refusal> {
        let tenant = &self.tenants[id];
        let Some(rate) = tenant.limits.fuel_rate else { return Ok(()) };
        tenant.fuel.debt(rate, now).map_or(Ok(()), |time| Err(Refusal::FuelRate(rate, time)))
    }

    fn add_fuel(&mut self, id: TenantId, fuel: f64, now: Instant) {
        let tenant = &mut self.tenants[id];
        if let Some(rate) = tenant.limits.fuel_rate {
            tenant.fuel.add(fuel, rate, now);
        }
    }

    fn take(&mut self, id: TenantId, demand: Demand, deposit: u64, now: Instant) {
        self.admission.pool.take(id);
        self.admission.runtimes[demand.runtime].take(id);
        self.update_memory(id, |tenant| tenant.memory.instances += demand.memory);
        self.add_fuel(id, -(deposit as f64), now);
        self.tenants[id].instances.count(demand.runtime, 1);
        self.requeue(id);
    }
}
