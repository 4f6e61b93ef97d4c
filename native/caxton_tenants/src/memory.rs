//! One bound on the memory of all guests, and each tenant's quota of it.
//!
//! Memory is free for all until only the headroom is left. From there on, a tenant gets more only while it holds little
//! beside what is still free. So the tenant that holds the most for its weight is refused first.

use crate::{Refusal, Resting, Scheduler, TenantId, tenant::Tenant};
use std::time::Instant;

const MIB: usize = 1 << 20;

/// Why a running call was refused more memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortage {
    pub refusal: Refusal,
    /// The bytes to ask for if the call is run again. It is `None` if the call needs more than could ever be free.
    pub retry_with: Option<usize>,
    /// Whether the end of other calls would free enough.
    pub passing: bool,
}

#[derive(Default)]
pub(crate) struct Memory {
    pub bound: usize,
    pub total: usize,
    resting: usize,
    mail: usize,
    /// How many tenants hold any memory, and the sum of their weights.
    holders: u64,
    weights: u64,
}

impl Memory {
    /// An eighth of the bound. A small bound has up to a quarter, so that a few large calls fit.
    fn headroom(&self) -> usize {
        (self.bound / 8).max((self.bound / 4).min(256 * MIB))
    }

    /// The most that one tenant can hold.
    fn free_for_all(&self) -> usize {
        self.bound - self.headroom()
    }

    /// The rest of the bound is left for small tenants.
    fn most_to_free_mail(&self) -> usize {
        self.bound - self.headroom() / 8
    }

    /// Whether a tenant that has `held` and takes `bytes` more would hold at most `factor` times what is then free, at
    /// an average weight.
    fn leaves_enough<W>(&self, tenant: &Tenant<W>, held: usize, bytes: usize, factor: u128) -> bool {
        let Some(free) = self.bound.checked_sub(self.total.saturating_add(bytes)) else { return false };
        let joins = u64::from(tenant.memory.total() == 0);
        let (holders, weights) = (self.holders + joins, self.weights + joins * tenant.weight());
        let held = (held + bytes) as u128;
        held * u128::from(weights) <= factor * free as u128 * u128::from(tenant.weight()) * u128::from(holders)
    }
}

impl<W> Scheduler<W> {
    /// Returns the bytes that all guests hold, and their bound.
    pub fn memory(&self) -> (usize, usize) {
        (self.memory.total, self.memory.bound)
    }

    /// Adds to the memory of a running call that has `held` bytes. The caller must release the sum in the end.
    pub fn grow(&mut self, id: TenantId, held: usize, more: usize) -> Result<(), Shortage> {
        self.check_memory_quota(id, held, more)
            .and_then(|()| self.check_memory_bound(id, held, more))
            .map_err(|refusal| self.shortage(id, held.saturating_add(more), refusal))?;
        self.update_memory(id, |tenant| tenant.memory.instances += more);
        Ok(())
    }

    /// Takes memory for mail, unless that would leave too little for the turns that must handle the mail.
    pub fn try_hold_mail(&mut self, id: TenantId, bytes: usize) -> Result<(), Refusal> {
        let (tenant, memory) = (&self.tenants[id], &self.memory);
        if let Some(limit) = tenant.limits.max_memory
            && ((tenant.memory.mail + bytes) as u64 > limit / 2 || (tenant.memory.resting() + bytes) as u64 > limit)
        {
            return Err(Refusal::MemoryQuota(limit));
        }
        if memory.mail + bytes > memory.free_for_all()
            || memory.total + bytes > memory.bound - memory.headroom() / 2
            || !memory.leaves_enough(tenant, tenant.memory.total(), bytes, 1)
        {
            return Err(Refusal::Memory(memory.bound));
        }
        self.hold(id, Resting::Mail, bytes);
        Ok(())
    }

    /// Counts memory that cannot be refused, because it is in use already.
    pub fn hold(&mut self, id: TenantId, kind: Resting, bytes: usize) {
        self.update_memory(id, |tenant| *tenant.memory.part(kind) += bytes);
    }

    pub fn free(&mut self, id: TenantId, kind: Resting, bytes: usize, now: Instant) {
        self.update_memory(id, |tenant| {
            let part = tenant.memory.part(kind);
            *part = part.saturating_sub(bytes);
        });
        self.unpark(id);
        self.dispatch_instances(now);
    }

    /// Checks `bytes` more for a call that has `held` already.
    ///
    /// Only a turn can free mail. So mail is not held against a tenant's only call, or a large turn would wait for ever
    /// for the messages behind it.
    pub(crate) fn check_memory_quota(&self, id: TenantId, held: usize, bytes: usize) -> Result<(), Refusal> {
        let tenant = &self.tenants[id];
        let Some(limit) = tenant.limits.max_memory else { return Ok(()) };
        let excused = if tenant.memory.instances == held { tenant.memory.mail } else { 0 };
        let total = (tenant.memory.total() - excused).saturating_add(bytes);
        if total as u64 > limit { Err(Refusal::MemoryQuota(limit)) } else { Ok(()) }
    }

    /// For the same reason, the only call of a tenant that has mail may use the headroom in place of what mail takes.
    pub(crate) fn check_memory_bound(&self, id: TenantId, held: usize, bytes: usize) -> Result<(), Refusal> {
        let (tenant, memory) = (&self.tenants[id], &self.memory);
        let (own, total) = (tenant.memory.total() - tenant.memory.mail, memory.total.saturating_add(bytes));
        let frees_mail = tenant.memory.mail > 0 && tenant.memory.instances == held;
        let fits = total <= memory.free_for_all()
            || (memory.leaves_enough(tenant, own, bytes, 2) && own + bytes <= memory.free_for_all())
            || (frees_mail && total - memory.mail <= memory.free_for_all() && total <= memory.most_to_free_mail());
        if fits { Ok(()) } else { Err(Refusal::Memory(memory.bound)) }
    }

    /// A retry asks for twice as much where that can fit, so that a call which grows in steps runs only a few times.
    fn shortage(&self, id: TenantId, needed: usize, refusal: Refusal) -> Shortage {
        let tenant = &self.tenants[id];
        let quota = tenant.limits.max_memory.map_or(usize::MAX, |limit| limit as usize);
        let beside_own_mail = self.memory.most_to_free_mail().saturating_sub(tenant.memory.mail);
        let ever = quota.min(self.memory.free_for_all()).min(beside_own_mail);
        let soon = quota
            .saturating_sub(tenant.memory.resting() - tenant.memory.mail)
            .min(self.memory.free_for_all().saturating_sub(self.memory.resting - self.memory.mail))
            .min(self.memory.most_to_free_mail().saturating_sub(self.memory.resting));
        // Some room is left for the mail that comes meanwhile.
        let generous = needed.saturating_mul(2).min(soon / 4 * 3).max(needed);
        Shortage { refusal, retry_with: (needed <= ever).then_some(generous), passing: needed <= soon }
    }

    /// Changes a tenant's memory or weight, and keeps the node's sums right.
    pub(crate) fn update_memory(&mut self, id: TenantId, change: impl FnOnce(&mut Tenant<W>)) {
        let (tenant, memory) = (&mut self.tenants[id], &mut self.memory);
        let (before, weight_before) = (tenant.memory, tenant.weight());
        change(tenant);
        let (held, holds) = (u64::from(before.total() > 0), u64::from(tenant.memory.total() > 0));
        memory.total = memory.total - before.total() + tenant.memory.total();
        memory.resting = memory.resting - before.resting() + tenant.memory.resting();
        memory.mail = memory.mail - before.mail + tenant.memory.mail;
        memory.holders = memory.holders - held + holds;
        memory.weights = memory.weights - held * weight_before + holds * tenant.weight();
    }
}
