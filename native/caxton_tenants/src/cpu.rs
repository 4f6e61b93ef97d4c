//! Shares the CPU by weighted fair queueing.
//!
//! Each tenant has a virtual time: the CPU time that it has used, divided by its weight. When tenants wait, the one
//! whose time is least goes first. Normal and dirty schedulers have separate permits, but one virtual time covers both.

use crate::{Scheduler, TenantId};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

/// A tenant that has been idle starts this far behind the others, so that a short job goes first.
const HEAD_START: Duration = Duration::from_millis(4);
/// A tenant may run while it is this far ahead of one that waits for the other kind of scheduler.
const SLACK: Duration = Duration::from_millis(2);
/// Dirty schedulers that have begun no slice for this long are taken by other work. Those who wait for them then stop
/// holding up the normal ones.
const STALLED: Duration = Duration::from_millis(20);
/// The permits for each normal scheduler. Two keep it busy, and keep its run queue short.
const QUICK_PERMITS: usize = 2;

const QUICK: usize = 0;
const SLOW: usize = 1;

/// What a permit is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// A slice on a normal scheduler.
    Quick,
    /// One of a call's first slices on a dirty scheduler.
    Young,
    /// A later one. A tenant's young and old calls take turns, so its endless loops do not hold up its other work.
    Old,
}

impl Work {
    fn lane(self) -> usize {
        if self == Self::Quick { QUICK } else { SLOW }
    }
}

/// A permit, or a place in the queue for one. It must be given to [`Scheduler::release_cpu`].
#[must_use]
#[derive(Debug)]
pub struct CpuPermit {
    tenant: TenantId,
    work: Work,
    number: u64,
}

type VirtualTime = u128;

fn virtual_time(time: Duration, weight: u64) -> VirtualTime {
    (time.as_nanos() << 16) / u128::from(weight)
}

/// Each array has an element for the quick lane and one for the slow lane.
pub(crate) struct Cpu {
    permits: [usize; 2],
    in_use: [usize; 2],
    waiting: [BTreeSet<(VirtualTime, TenantId)>; 2],
    /// The tenant of each permit for the slow lane that is in use.
    slow_holders: Vec<TenantId>,
    /// The virtual time that the busy tenants have reached.
    clock: VirtualTime,
    last_slow_grant: Instant,
}

impl Cpu {
    pub fn new(now: Instant) -> Self {
        Self {
            permits: [0; 2],
            in_use: [0; 2],
            waiting: Default::default(),
            slow_holders: Vec::new(),
            clock: 0,
            last_slow_grant: now,
        }
    }

    pub fn set_threads(&mut self, normal: usize, dirty: usize) {
        self.permits = [QUICK_PERMITS * normal, dirty];
    }

    pub fn has_waiters(&self) -> bool {
        self.waiting.iter().any(|tenants| !tenants.is_empty())
    }

    /// The least virtual time of the tenants that wait in a lane which is moving.
    fn least_waiting(&self, now: Instant) -> Option<VirtualTime> {
        let first = |lane: usize| self.waiting[lane].first().map(|&(time, _)| time);
        let slow = first(SLOW).filter(|_| {
            self.in_use[SLOW] < self.permits[SLOW] || now.saturating_duration_since(self.last_slow_grant) < STALLED
        });
        first(QUICK).into_iter().chain(slow).min()
    }
}

/// One tenant's part.
pub(crate) struct Share<W> {
    time: VirtualTime,
    held: [usize; 2],
    /// There is a queue for each kind of [`Work`].
    queues: [BTreeMap<u64, W>; 3],
    old_is_next: bool,
}

impl<W> Share<W> {
    pub fn new() -> Self {
        Self { time: 0, held: [0; 2], queues: Default::default(), old_is_next: false }
    }

    pub fn is_idle(&self) -> bool {
        self.held == [0; 2] && !self.waits(QUICK) && !self.waits(SLOW)
    }

    fn waits(&self, lane: usize) -> bool {
        let [quick, young, old] = &self.queues;
        if lane == QUICK { !quick.is_empty() } else { !young.is_empty() || !old.is_empty() }
    }

    fn pop(&mut self, lane: usize) -> Option<(u64, W)> {
        let [quick, young, old] = &mut self.queues;
        if lane == QUICK {
            return quick.pop_first();
        }
        self.old_is_next = !self.old_is_next;
        let (first, second) = if self.old_is_next { (young, old) } else { (old, young) };
        first.pop_first().or_else(|| second.pop_first())
    }
}

impl<W> Scheduler<W> {
    /// Whether a tenant would get a permit for a quick slice at once. It may then run that slice without taking one.
    pub fn may_run_quick(&mut self, id: TenantId, now: Instant) -> bool {
        self.catch_up(id);
        !self.tenants[id].cpu.waits(QUICK)
            && self.may_have_permit(id, QUICK, now)
            && !self.is_ahead_of_slow_work(id, now)
    }

    /// Whether nobody waits for the CPU, and a dirty scheduler is free for whoever comes next.
    pub fn has_cpu_to_spare(&self) -> bool {
        !self.cpu.has_waiters() && self.cpu.in_use[SLOW] < self.cpu.permits[SLOW]
    }

    /// Takes a permit and returns `true`, or joins the queue and returns `false`.
    pub fn acquire_cpu(
        &mut self,
        id: TenantId,
        work: Work,
        now: Instant,
        waiter: impl FnOnce() -> W,
    ) -> (CpuPermit, bool) {
        self.catch_up(id);
        let permit = CpuPermit { tenant: id, work, number: self.next_number() };
        let lane = work.lane();
        let nobody_first = self.cpu.waiting[lane].first().is_none_or(|&(time, _)| self.tenants[id].cpu.time < time);
        // A quick slice may pass those who wait, because it can have one of the permits that they cannot.
        let granted =
            (nobody_first || lane == QUICK) && !self.tenants[id].cpu.waits(lane) && self.may_have_permit(id, lane, now);
        if granted {
            self.grant_cpu(id, lane, now);
        } else {
            self.update_cpu(id, |share| drop(share.queues[work as usize].insert(permit.number, waiter())));
        }
        (permit, granted)
    }

    /// Gives a permit back and asks for the next in one step. So a tenant that is behind the others keeps its thread.
    pub fn renew_cpu(
        &mut self,
        permit: CpuPermit,
        work: Work,
        now: Instant,
        waiter: impl FnOnce() -> W,
    ) -> (CpuPermit, bool) {
        self.give_back(&permit);
        let renewed = self.acquire_cpu(permit.tenant, work, now, waiter);
        self.dispatch_cpu(now);
        renewed
    }

    /// Gives a permit back, or leaves the queue for it.
    pub fn release_cpu(&mut self, permit: CpuPermit, now: Instant) {
        self.give_back(&permit);
        self.dispatch_cpu(now);
    }

    /// Records the CPU time and the fuel that a tenant has just used.
    pub fn charge(&mut self, id: TenantId, time: Duration, fuel: u64, now: Instant) {
        let tenant = &mut self.tenants[id];
        tenant.counters.cpu_nanoseconds += time.as_nanos() as u64;
        tenant.counters.fuel = tenant.counters.fuel.saturating_add(fuel);
        if let Some(rate) = tenant.limits.fuel_rate {
            tenant.fuel.add(-(fuel as f64), rate, now);
        }
        let used = virtual_time(time, tenant.weight());
        self.update_cpu(id, |share| share.time += used);
        let own = self.tenants[id].cpu.time;
        self.cpu.clock = self.cpu.clock.max(self.cpu.least_waiting(now).map_or(own, |least| least.min(own)));
        self.dispatch_cpu(now);
    }

    pub(crate) fn dispatch_cpu(&mut self, now: Instant) {
        while let Some((id, lane)) = self.next_for_cpu(now) {
            self.grant_cpu(id, lane, now);
            let waiter = self.update_cpu(id, |share| share.pop(lane));
            self.woken.extend(waiter.map(|(_, waiter)| waiter));
        }
    }

    fn next_for_cpu(&self, now: Instant) -> Option<(TenantId, usize)> {
        [SLOW, QUICK].into_iter().find_map(|lane| {
            let &(_, id) = self.cpu.waiting[lane].first()?;
            self.may_have_permit(id, lane, now).then_some((id, lane))
        })
    }

    fn may_have_permit(&self, id: TenantId, lane: usize, now: Instant) -> bool {
        let tenant = &self.tenants[id];
        // As many quick permits again are kept for tenants that hold none, so that a light one need not queue.
        let extra = if lane == QUICK && tenant.cpu.held[QUICK] == 0 { self.cpu.permits[QUICK] } else { 0 };
        let not_ahead = |least| tenant.cpu.time <= least + virtual_time(SLACK, tenant.weight());
        let cores_are_taken = self.cpu.in_use[QUICK] + self.cpu.in_use[SLOW] >= self.cpu.permits[QUICK] / QUICK_PERMITS;
        self.cpu.in_use[lane] < self.cpu.permits[lane] + extra
            && self.cpu.least_waiting(now).is_none_or(not_ahead)
            && !(lane == QUICK && cores_are_taken && self.is_ahead_of_slow_work(id, now))
    }

    /// Normal and dirty schedulers compete for the same cores, and the operating system knows nothing of tenants. So a
    /// tenant that is ahead of one which runs on a dirty scheduler gets only the cores that are left.
    fn is_ahead_of_slow_work(&self, id: TenantId, now: Instant) -> bool {
        let tenant = &self.tenants[id];
        let behind =
            |&other: &TenantId| self.tenants[other].cpu.time + virtual_time(SLACK, tenant.weight()) < tenant.cpu.time;
        self.cpu.slow_holders.iter().any(behind) && now.saturating_duration_since(self.cpu.last_slow_grant) < STALLED
    }

    fn grant_cpu(&mut self, id: TenantId, lane: usize, now: Instant) {
        self.cpu.in_use[lane] += 1;
        self.tenants[id].cpu.held[lane] += 1;
        if lane == SLOW {
            self.cpu.last_slow_grant = now;
            self.cpu.slow_holders.push(id);
        }
    }

    fn give_back(&mut self, permit: &CpuPermit) {
        let CpuPermit { tenant, work, number } = *permit;
        if self.update_cpu(tenant, |share| share.queues[work as usize].remove(&number)).is_none() {
            self.cpu.in_use[work.lane()] -= 1;
            self.tenants[tenant].cpu.held[work.lane()] -= 1;
            let holders = &mut self.cpu.slow_holders;
            if let Some(index) = holders.iter().position(|&holder| work != Work::Quick && holder == tenant) {
                holders.swap_remove(index);
            }
        }
    }

    /// A tenant cannot save up the time that it did not use.
    fn catch_up(&mut self, id: TenantId) {
        let earliest = self.cpu.clock.saturating_sub(virtual_time(HEAD_START, self.tenants[id].weight()));
        if self.tenants[id].cpu.time < earliest {
            self.update_cpu(id, |share| share.time = earliest);
        }
    }

    /// Changes a tenant's time or queues, and keeps its place among the waiting tenants right.
    fn update_cpu<T>(&mut self, id: TenantId, change: impl FnOnce(&mut Share<W>) -> T) -> T {
        let share = &mut self.tenants[id].cpu;
        for lane in [QUICK, SLOW].into_iter().filter(|&lane| share.waits(lane)) {
            self.cpu.waiting[lane].remove(&(share.time, id));
        }
        let result = change(share);
        for lane in [QUICK, SLOW].into_iter().filter(|&lane| share.waits(lane)) {
            self.cpu.waiting[lane].insert((share.time, id));
        }
        result
    }
}
