//! The stacks that guests' machine code runs on. A guest cannot read its stack, so one is reused as it is.

use super::{file::is_zero, mapping::Mapping};
use crate::lock;
use std::{
    ops::Range,
    slice,
    sync::{Arc, Mutex},
};
use wasmtime::{Result, StackCreator, StackMemory};

const GUARD: usize = 64 << 10;
const MAX_IDLE: usize = 64;
/// A stack that was used to this depth is unmapped, because it would keep all of its pages.
const DEEP: usize = 256 << 10;
/// A frame writes to each page that it spans, so a stack that was in use somewhere has a mark within this many bytes.
const MARKED_WITHIN: usize = 4 << 10;

type Idle = Arc<Mutex<Vec<Mapping>>>;

#[derive(Default)]
pub struct Fibers(Idle);

// SAFETY: each stack is accessible for `size` bytes above an inaccessible guard, and has one owner at a time. The size
// is the same in every call, and zeroed stacks are never asked for.
unsafe impl StackCreator for Fibers {
    fn new_stack(&self, size: usize, _zeroed: bool) -> Result<Box<dyn StackMemory>> {
        let idle = lock(&self.0).pop();
        let mapping = match idle {
            Some(mapping) => mapping,
            None => {
                let mut mapping = Mapping::reserve(GUARD + size)?;
                mapping.set_accessible(GUARD..GUARD + size, true)?;
                mapping
            }
        };
        let range = mapping.base().wrapping_add(GUARD)..mapping.base().wrapping_add(mapping.length());
        let range = range.start.expose_provenance()..range.end.expose_provenance();
        Ok(Box::new(Stack { range, mapping: Some(mapping), idle: self.0.clone() }))
    }
}

struct Stack {
    range: Range<usize>,
    mapping: Option<Mapping>,
    idle: Idle,
}

// SAFETY: the ranges are those of the mapping, which lives as long as this does.
unsafe impl StackMemory for Stack {
    fn top(&self) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.range.end)
    }

    fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    fn guard_range(&self) -> Range<*mut u8> {
        let bottom = self.top().wrapping_sub(self.range.len());
        bottom.wrapping_sub(GUARD)..bottom
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: the bytes lie within the stack, on which nothing runs any more.
        if is_zero(unsafe { slice::from_raw_parts(self.top().sub(DEEP), MARKED_WITHIN) }) {
            let mut idle = lock(&self.idle);
            if idle.len() < MAX_IDLE {
                idle.extend(self.mapping.take());
            }
        }
    }
}
