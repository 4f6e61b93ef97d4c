//! A fair semaphore that never blocks a thread.

use crate::lock;
use std::{collections::BTreeMap, sync::Mutex};

/// `W` identifies a waiter, so that it can be woken.
pub struct Semaphore<W>(Mutex<State<W>>);

struct State<W> {
    free: usize,
    issued: u64,
    waiting: BTreeMap<u64, W>,
}

/// A permit, or a position in the queue for one. It must be given to [`Semaphore::release`].
#[must_use]
#[derive(Debug)]
pub struct Ticket(u64);

impl<W> Semaphore<W> {
    pub fn new(permits: usize) -> Self {
        Self(Mutex::new(State { free: permits, issued: 0, waiting: BTreeMap::new() }))
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(&self) -> Option<Ticket> {
        let mut state = lock(&self.0);
        state.free = state.free.checked_sub(1)?;
        Some(Ticket(0))
    }

    /// Takes a permit and returns `true`, or joins the queue and returns `false`.
    pub fn acquire(&self, waiter: W) -> (Ticket, bool) {
        let mut state = lock(&self.0);
        if state.free > 0 {
            state.free -= 1;
            return (Ticket(0), true);
        }
        state.issued += 1;
        let number = state.issued;
        state.waiting.insert(number, waiter);
        (Ticket(number), false)
    }

    /// Passes the permit to the next waiter, or leaves the queue. `wake` runs under the lock, so a waiter that has
    /// left the queue is never woken.
    pub fn release(&self, ticket: Ticket, wake: impl FnOnce(W)) {
        let mut state = lock(&self.0);
        if state.waiting.remove(&ticket.0).is_some() {
            return;
        }
        match state.waiting.pop_first() {
            Some((_, waiter)) => wake(waiter),
            None => state.free += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admits_in_order_and_skips_those_who_left() {
        let semaphore = Semaphore::new(1);
        let first = semaphore.try_acquire().unwrap();
        let [(a, false), (b, false), (c, false)] = ["a", "b", "c"].map(|name| semaphore.acquire(name)) else {
            panic!()
        };
        let mut woken = Vec::new();
        for ticket in [b, first, a] {
            semaphore.release(ticket, |name| woken.push(name));
            assert!(semaphore.try_acquire().is_none());
        }
        semaphore.release(c, |name| woken.push(name));
        assert_eq!(woken, ["a", "c"]);
        assert!(semaphore.try_acquire().is_some());
    }
}
