//! Counts a call's memory, and asks for more before the call uses it.

use crate::{Fault, config::WASM_STACK};
use std::time::Duration;

/// More is reserved in steps of this size, so that a growing guest seldom asks.
const STEP: usize = 256 << 10;
/// The stacks of a call that went less deep than this are not counted.
const SHALLOW: usize = 64 << 10;
/// A frame of the engine takes about twice as much of the fiber's stack as of the stack in linear memory.
const BOTH_STACKS: usize = 3;
/// A guest cannot touch new pages of its stack faster than this.
const STACK_BYTES_PER_NANOSECOND: usize = 8;

/// Grants memory beyond what a call was admitted with.
pub trait Budget: Send {
    /// Reserves `more` bytes for a call that has `held` already.
    fn reserve(&self, held: usize, more: usize) -> Result<(), Fault>;
}

/// Without a budget, it counts and never refuses.
#[derive(Default)]
pub struct Meter {
    budget: Option<Box<dyn Budget>>,
    reserved: usize,
    used: usize,
    stack: usize,
    /// The address of the top of the engine's stack in linear memory, and that stack's size.
    engine_stack: Option<(usize, usize)>,
}

impl Meter {
    pub fn new(budget: Box<dyn Budget>, reserved: usize) -> Self {
        Self { budget: Some(budget), reserved, ..Self::default() }
    }

    pub(crate) fn reserved(&self) -> usize {
        self.reserved
    }

    pub(crate) fn add(&mut self, bytes: usize) -> Result<(), Fault> {
        let needed = self.used.saturating_add(bytes);
        if let Some(budget) = self.budget.as_ref().filter(|_| needed > self.reserved) {
            let more = (needed - self.reserved).max(STEP);
            budget.reserve(self.reserved, more)?;
            self.reserved += more;
        }
        self.used = needed;
        Ok(())
    }

    /// Lets [`Self::add_stacks`] see how deep the engine has gone.
    ///
    /// # Safety
    ///
    /// `stack` must stay mapped at its address, and must not be written to during a call of `add_stacks`, for as long
    /// as that is called.
    pub(crate) unsafe fn watch_stack(&mut self, stack: &[u8]) {
        self.engine_stack = Some((stack.as_ptr_range().end.expose_provenance(), stack.len()));
    }

    /// Counts the stacks of a suspended call, which keep every page that was ever touched. Where the depth cannot be
    /// read, this goes by the most that the guest could have touched in its `cpu_time`.
    pub(crate) fn add_stacks(&mut self, cpu_time: Duration) -> Result<(), Fault> {
        let most = || (cpu_time.as_nanos() as usize).saturating_mul(STACK_BYTES_PER_NANOSECOND).min(WASM_STACK);
        let stack = self.engine_stack.map_or_else(most, |(top, size)| BOTH_STACKS * depth(top, size));
        self.add(stack.saturating_sub(self.stack))?;
        self.stack = self.stack.max(stack);
        Ok(())
    }
}

/// Returns how deep the stack has been, rounded up to a power of two. A fresh stack is all zeros.
fn depth(top: usize, size: usize) -> usize {
    // SAFETY: the bytes lie within the stack that was given to `watch_stack`.
    let touched = |depth| unsafe { *std::ptr::with_exposed_provenance::<[u8; 1024]>(top - depth) != [0; 1024] };
    let depths = std::iter::successors(Some(SHALLOW), |depth| Some(2 * depth));
    depths.take_while(|&depth| depth < size && touched(depth)).last().map_or(0, |depth| 2 * depth)
}
