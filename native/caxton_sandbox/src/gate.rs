use crate::lock;
use std::{collections::BTreeMap, sync::Mutex};

/// A fair semaphore that never blocks. `W` says whom to wake.
pub struct Gate<W>(Mutex<State<W>>);

struct State<W> {
    free: usize,
    issued: u64,
    waiting: BTreeMap<u64, W>,
}

/// A place inside a gate, or in its queue. It must be given to [`Gate::leave`].
#[must_use]
#[derive(Debug)]
pub struct Ticket(u64);

impl<W> Gate<W> {
    pub fn new(places: usize) -> Self {
        Self(Mutex::new(State { free: places, issued: 0, waiting: BTreeMap::new() }))
    }

    /// Enters if that takes no waiting.
    pub fn try_enter(&self) -> Option<Ticket> {
        let mut state = lock(&self.0);
        state.free = state.free.checked_sub(1)?;
        Some(Ticket(0))
    }

    /// Enters, or joins the queue. Also says whether it entered.
    pub fn enter(&self, waiter: W) -> (Ticket, bool) {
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

    /// Gives up a place. `wake` runs under the lock, so once a waiter has left,
    /// it is never woken.
    pub fn leave(&self, ticket: Ticket, wake: impl FnOnce(W)) {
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
        let gate = Gate::new(1);
        let first = gate.try_enter().unwrap();
        let [(a, false), (b, false), (c, false)] = ["a", "b", "c"].map(|name| gate.enter(name)) else { panic!() };
        let mut woken = Vec::new();
        for ticket in [b, first, a] {
            gate.leave(ticket, |name| woken.push(name));
            assert!(gate.try_enter().is_none());
        }
        gate.leave(c, |name| woken.push(name));
        assert_eq!(woken, ["a", "c"]);
        assert!(gate.try_enter().is_some());
    }
}
