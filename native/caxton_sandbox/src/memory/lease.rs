//! A slot while an instance uses it, and how wasmtime comes to have it.

use super::{image::Image, slot::Slot};
use std::{cell::Cell, future::poll_fn, mem::ManuallyDrop, pin::pin, ptr, sync::Arc};
use wasmtime::{LinearMemory, MemoryCreator, MemoryType, Result};

/// A linear memory that begins as a copy of an image. Dropping it resets its slot for the next call.
pub struct Lease {
    slot: ManuallyDrop<Slot>,
    image: Arc<Image>,
    size: usize,
}

thread_local!(static OFFERED: Cell<Option<Lease>> = const { Cell::new(None) });

impl Lease {
    /// Returns a memory of `size` bytes, which is expected to grow to `expected`.
    pub fn new(image: &Arc<Image>, size: usize, expected: usize) -> Result<Self> {
        let slot = image.pool.take(image.id, &image.layout, expected.max(size))?;
        let mut lease = Self { slot: ManuallyDrop::new(slot), image: image.clone(), size: image.size() };
        lease.grow_to(size)?;
        Ok(lease)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the first `size` bytes are accessible, and no instance has them while the lease can be borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.slot.base(), self.size) }
    }

    /// Runs `instantiation`, in which [`Leases`] hands this memory to wasmtime.
    ///
    /// wasmtime does not say which store it wants a memory for. So the lease is on offer in a thread-local variable,
    /// and only while this future is being polled.
    pub async fn offer_to<T>(self, instantiation: impl Future<Output = T>) -> T {
        let (mut lease, mut instantiation) = (Some(self), pin!(instantiation));
        poll_fn(|context| {
            OFFERED.set(lease.take());
            let polled = instantiation.as_mut().poll(context);
            lease = OFFERED.take();
            polled
        })
        .await
    }
}

// SAFETY: the first `size` bytes are accessible. The slot reserves the capacity and the guard that `config` promises to
// the machine code, and moves only when it must grow past its capacity.
unsafe impl LinearMemory for Lease {
    fn byte_size(&self) -> usize {
        self.size
    }

    fn byte_capacity(&self) -> usize {
        self.slot.capacity()
    }

    fn grow_to(&mut self, size: usize) -> Result<()> {
        if size > self.slot.capacity() {
            let mut larger = self.image.pool.new_slot(&self.image.layout, size)?;
            larger.open(size)?;
            // SAFETY: both slots have that many accessible bytes, and they are different mappings.
            unsafe { ptr::copy_nonoverlapping(self.slot.base(), larger.base(), self.size) };
            *self.slot = larger;
        }
        self.slot.open(size)?;
        self.size = size;
        Ok(())
    }

    fn as_ptr(&self) -> *mut u8 {
        self.slot.base()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let slot = unsafe { ManuallyDrop::take(&mut self.slot) };
        self.image.pool.give_back(self.image.id, &self.image.layout, slot);
    }
}

/// Gives wasmtime the memory that is on offer.
pub struct Leases;

// SAFETY: a lease is a valid memory for the one module that asks, which `rewrite::code` has left with no minimum size
// and no data. That is also why the memory need not be zeros.
unsafe impl MemoryCreator for Leases {
    fn new_memory(
        &self,
        _: MemoryType,
        minimum: usize,
        _: Option<usize>,
        reservation: Option<usize>,
        _: usize,
    ) -> Result<Box<dyn LinearMemory>, String> {
        match OFFERED.take() {
            Some(lease) if minimum <= lease.size && reservation <= Some(lease.byte_capacity()) => Ok(Box::new(lease)),
            _ => Err("no memory is on offer for this module".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{Pool, Reset};
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    const PAGE: usize = 1 << 16;
    const SIZE: usize = 24 * PAGE;

    fn image(reset: Reset, roomy: bool, stack: usize, limit: usize) -> (Arc<Image>, Vec<u8>) {
        let mut memory = vec![0; SIZE];
        ChaCha8Rng::seed_from_u64(1).fill(&mut memory[10 * PAGE + 5..14 * PAGE]);
        memory[20 * PAGE] = 7;
        (Image::new(&Arc::new(Pool::new(limit, roomy, reset)), &memory, stack).unwrap(), memory)
    }

    #[test]
    fn whatever_a_call_writes_the_next_finds_the_image_and_zeros_beyond_it() {
        let mut random = ChaCha8Rng::seed_from_u64(2);
        for reset in [Reset::Scan, Reset::Pagemap, Reset::Compare] {
            for (roomy, stack) in [(true, 8 * PAGE), (true, 0), (false, 8 * PAGE)] {
                let (image, mut expected) = image(reset, roomy, stack, 1);
                for _ in 0..150 {
                    let size = SIZE + PAGE * [0, 0, 1, 5, 40][random.random_range(0..5)];
                    let mut lease = Lease::new(&image, SIZE, random.random_range(SIZE..3 * SIZE)).unwrap();
                    lease.grow_to(size).unwrap();
                    expected.resize(size, 0);
                    assert!(lease.bytes() == expected, "{reset:?} left something behind");
                    // Hundreds of separate pages take the kernel more than one answer to list.
                    let start = [0, stack.saturating_sub(PAGE)][random.random_range(0..2)];
                    for _ in 0..[0, 3, 300][random.random_range(0..3)] {
                        lease.bytes()[random.random_range(start..size)] ^= 0xFF;
                    }
                }
            }
        }
    }

    #[test]
    fn what_a_broken_engine_wrote_past_the_end_of_its_memory_is_reset_too() {
        for reset in [Reset::Scan, Reset::Pagemap, Reset::Compare] {
            let (image, _) = image(reset, true, 8 * PAGE, 1);
            let address = Lease::new(&image, SIZE + PAGE, 0).unwrap().as_ptr();
            let smaller = Lease::new(&image, SIZE, 0).unwrap();
            assert_eq!(smaller.as_ptr(), address, "the slot is reused");
            // SAFETY: the slot has stayed accessible as far as the first lease had it.
            unsafe { address.add(SIZE).write(1) };
            drop(smaller);
            assert_eq!(Lease::new(&image, SIZE + PAGE, 0).unwrap().bytes()[SIZE], 0);
        }
    }

    #[test]
    fn a_memory_that_outgrows_a_small_slot_moves_with_its_contents() {
        let (image, mut expected) = image(Reset::Compare, false, 0, 1);
        let mut lease = Lease::new(&image, SIZE, 0).unwrap();
        (lease.bytes()[3], expected[3]) = (9, 9);
        lease.grow_to(lease.byte_capacity() + PAGE).unwrap();
        assert!(lease.bytes()[..SIZE] == expected);
    }

    #[test]
    fn a_full_pool_refuses_until_a_lease_ends() {
        let (image, _) = image(Reset::Scan, true, 0, 1);
        let lease = Lease::new(&image, SIZE, 0).unwrap();
        let refusal = Lease::new(&image, SIZE, 0).err().unwrap();
        assert_eq!(crate::Fault::from_error(&refusal, 0).kind, crate::Kind::Overloaded);
        drop(lease);
        assert!(Lease::new(&image, SIZE, 0).is_ok());
    }
}
