//! A counting semaphore that is fair to tenants, for work that runs outside an instance.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// What comes free goes to the waiting tenant that holds the fewest permits for its weight. Equals take turns.
pub struct Semaphore<W> {
    permits: usize,
    used: usize,
    sequence: u64,
    /// The tenants that hold or await permits.
    members: HashMap<Option<String>, Member<W>>,
    ranks: BTreeSet<Rank>,
}

type Rank = (u64, u64, Option<String>);

struct Member<W> {
    weight: u64,
    held: usize,
    queue: BTreeMap<u64, (usize, W)>,
    /// Its place among equals, which it keeps until it is served.
    turn: u64,
    rank: Option<Rank>,
}

/// Permits, or a place in the queue for them. It must be given to [`Semaphore::release`].
#[must_use]
#[derive(Debug)]
pub struct SemaphoreTicket {
    tenant: Option<String>,
    count: usize,
    number: u64,
}

impl<W> Semaphore<W> {
    pub fn new(permits: usize) -> Self {
        Self { permits, used: 0, sequence: 0, members: HashMap::new(), ranks: BTreeSet::new() }
    }

    /// Takes `count` permits and returns `true`, or joins the queue and returns `false`. A request for more permits
    /// than there are takes them all.
    pub fn acquire(
        &mut self,
        tenant: Option<String>,
        weight: u64,
        count: usize,
        waiter: impl FnOnce() -> W,
    ) -> (SemaphoreTicket, bool) {
        self.sequence += 1;
        let ticket = SemaphoreTicket { tenant, count: count.clamp(1, self.permits), number: self.sequence };
        let new = || Member { weight, held: 0, queue: BTreeMap::new(), turn: ticket.number, rank: None };
        let member = self.members.entry(ticket.tenant.clone()).or_insert_with(new);
        member.weight = weight;
        let nobody_first = member.queue.is_empty() && self.ranks.first().is_none_or(|first| member.share() < first.0);
        let granted = nobody_first && self.used + ticket.count <= self.permits;
        if granted {
            member.held += ticket.count;
            self.used += ticket.count;
        } else {
            member.queue.insert(ticket.number, (ticket.count, waiter()));
            self.rank(&ticket.tenant);
        }
        (ticket, granted)
    }

    /// Gives permits back or leaves the queue, and returns the waiters that now have theirs.
    pub fn release(&mut self, ticket: SemaphoreTicket) -> Vec<W> {
        if let Some(member) = self.members.get_mut(&ticket.tenant)
            && member.queue.remove(&ticket.number).is_none()
        {
            member.held -= ticket.count;
            self.used -= ticket.count;
        }
        self.rank(&ticket.tenant);
        std::iter::from_fn(|| self.grant_next()).collect()
    }

    fn grant_next(&mut self) -> Option<W> {
        let tenant = self.ranks.first()?.2.clone();
        let member = self.members.get_mut(&tenant)?;
        let first = member.queue.first_entry().filter(|first| self.used + first.get().0 <= self.permits)?;
        let (count, waiter) = first.remove();
        self.sequence += 1;
        self.used += count;
        member.held += count;
        member.turn = self.sequence;
        self.rank(&tenant);
        Some(waiter)
    }

    /// Gives a tenant its present rank if it waits, and forgets it if it has nothing.
    fn rank(&mut self, tenant: &Option<String>) {
        let Some(member) = self.members.get_mut(tenant) else { return };
        if let Some(old) = member.rank.take() {
            self.ranks.remove(&old);
        }
        if !member.queue.is_empty() {
            member.rank = Some((member.share(), member.turn, tenant.clone()));
            self.ranks.extend(member.rank.clone());
        } else if member.held == 0 {
            self.members.remove(tenant);
        }
    }
}

impl<W> Member<W> {
    fn share(&self) -> u64 {
        ((self.held as u64) << 16) / self.weight
    }
}
