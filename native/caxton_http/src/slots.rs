//! Bounds the requests that guests have open, so that they cannot use up the node's file descriptors.

use crate::{Failure, Reason, lock};
use rustix::process::{Resource, getrlimit};
use std::{
    collections::BTreeMap,
    sync::{LazyLock, Mutex},
};

/// Guests together may have half of the descriptors.
static LIMIT: LazyLock<usize> =
    LazyLock::new(|| getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(32_768) as usize / 2);

static OPEN: Mutex<Open> = Mutex::new(Open { total: 0, by_tenant: BTreeMap::new() });

struct Open {
    total: usize,
    by_tenant: BTreeMap<String, usize>,
}

impl Open {
    /// A tenant may have four times as many as are left. So one that is alone gets four fifths, and leaves room.
    fn add(&mut self, tenant: &str, limit: usize) -> bool {
        let fits = self.by_tenant.get(tenant).copied().unwrap_or(0) < 4 * (limit - self.total);
        if fits {
            self.total += 1;
            *self.by_tenant.entry(tenant.into()).or_default() += 1;
        }
        fits
    }

    fn remove(&mut self, tenant: &str) {
        self.total -= 1;
        match self.by_tenant.get_mut(tenant) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.by_tenant.remove(tenant)),
        }
    }
}

pub struct Slot(String);

pub fn take(tenant: String) -> Result<Slot, Failure> {
    if !lock(&OPEN).add(&tenant, *LIMIT) {
        let message = "the tenant has its share of the node's connections open";
        return Err(Failure::before_sending(Reason::TooManyRequests, message));
    }
    Ok(Slot(tenant))
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&OPEN).remove(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_tenant_leaves_room_for_others() {
        let mut open = Open { total: 0, by_tenant: BTreeMap::new() };
        let mut fill = |tenant| (0..).take_while(|_| open.add(tenant, 1000)).count();
        assert_eq!([fill("a"), fill("b"), fill("c")], [800, 160, 32]);
        (0..800).for_each(|_| open.remove("a"));
        assert_eq!((open.total, open.by_tenant.len()), (192, 2));
    }
}
