//! One fresh instance of the engine, from its making to the reset of its slot.

use crate::{
    Fault, Snapshot,
    config::{HOST_STACK, WASM_STACK},
    engine::Code,
    guest::Guest,
    reclaim::discard,
    rewrite::PAGE,
    snapshot::Image,
};
use caxton_wire::abi::STACK_BYTES;
use std::{
    cell::Cell,
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};
use wasmtime::{Extern, Func, Memory, ModuleExport, Result, Store, Trap, WasmParams, format_err};

/// The guest yields each time that it has used this much, some tens of microseconds.
const FUEL_BETWEEN_YIELDS: u64 = 100_000;
/// A call that used more of its stack than this has both its stacks given back.
const SHALLOW: usize = 64 << 10;
/// With more instances than this, one that lived long leaves its slot empty and
/// not warm. Otherwise a burst of waiting calls would keep its memory for good.
const CROWD: usize = 64;
const LONG_LIFE: Duration = Duration::from_millis(2);
/// A page once written is reset after every later call in that slot, so now and
/// then a slot forgets them all.
const CALLS_BETWEEN_FORGETTING: u32 = 2048;

static INSTANCES: AtomicUsize = AtomicUsize::new(0);
thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });

pub struct Instance {
    pub store: Store<Guest>,
    engine: wasmtime::Instance,
    memory: Memory,
    born: Instant,
}

impl Instance {
    pub async fn new(code: &Code, snapshot: &Snapshot, guest: Guest) -> Result<Self> {
        let fuel = guest.caps.fuel;
        let mut store = Store::new(&code.wasmtime, guest);
        store.limiter(|guest| guest);
        store.set_fuel(fuel)?;
        store.fuel_async_yield_interval(Some(FUEL_BETWEEN_YIELDS))?;

        let memory = instantiate(&mut store, &snapshot.image).await?;
        if snapshot.has_grown() {
            let missing = snapshot.size - memory.data_size(&store);
            memory.grow(&mut store, (missing / PAGE) as u64)?;
        }
        snapshot.lay_over(memory.data_mut(&mut store));
        store.data_mut().attach(memory, snapshot.size);

        let imports = code.module.imports().map(|import| match import.module() {
            "image" => Ok(Extern::Memory(memory)),
            module => code.linker.get(&mut store, module, import.name()),
        });
        let imports = imports.collect::<Result<Vec<_>>>()?;
        let engine = wasmtime::Instance::new_async(&mut store, &code.module, &imports).await?;
        INSTANCES.fetch_add(1, Relaxed);
        Ok(Self { store, engine, memory, born: Instant::now() })
    }

    pub async fn with_fresh_memory<T>(code: &Code, image: &Image, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let mut store = Store::new(&code.wasmtime, ());
        store.set_fuel(u64::MAX)?;
        let memory = instantiate(&mut store, image).await?;
        Ok(read(memory.data(&store)))
    }

    pub fn count() -> usize {
        INSTANCES.load(Relaxed)
    }

    pub fn memory(&self) -> &[u8] {
        self.memory.data(&self.store)
    }

    pub async fn call<P: WasmParams + Sync>(&mut self, export: &ModuleExport, arguments: P) -> Result<()> {
        let function = self.engine.get_module_export(&mut self.store, export).and_then(Extern::into_func);
        let function = function.ok_or_else(|| format_err!("the engine lacks a function"))?;
        function.typed::<P, ()>(&self.store)?.call_async(&mut self.store, arguments).await
    }

    /// The stack lies at the bottom of memory, so running off it is an access out of bounds.
    pub fn explain(&mut self, code: &Code, error: wasmtime::Error) -> wasmtime::Error {
        let global = self.engine.get_module_export(&mut self.store, &code.stack_pointer).and_then(Extern::into_global);
        let pointer = global.and_then(|global| global.get(&mut self.store).i32()).unwrap_or(i32::MAX);
        let overflowed = error.downcast_ref() == Some(&Trap::MemoryOutOfBounds) && pointer < SHALLOW as i32;
        if overflowed { Fault::stack_overflow().into() } else { error }
    }

    /// The pool keeps a fiber's stack as it was left, however deep that was.
    fn discard_fiber_stack(&mut self) {
        let discard_below = Func::wrap(&mut self.store, || {
            let here = 0_u8;
            // SAFETY: this is the only call on its fiber, so `here` is within
            // `HOST_STACK` of the top, and `WASM_STACK` bytes lie below it. Those
            // more than `SHALLOW` below it hold no live frame.
            unsafe { discard(&raw const here as usize - WASM_STACK, WASM_STACK - SHALLOW) };
            const { assert!(HOST_STACK > SHALLOW) };
        });
        // A store reuses its last fiber's stack.
        drop(finish_now(discard_below.call_async(&mut self.store, &[], &mut [])));
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        let crowded = INSTANCES.fetch_sub(1, Relaxed) > CROWD && self.born.elapsed() > LONG_LIFE;
        let forget =
            CALLS.replace(CALLS.get().wrapping_add(1)) % CALLS_BETWEEN_FORGETTING == CALLS_BETWEEN_FORGETTING - 1;
        let deep = self.memory()[STACK_BYTES - SHALLOW..][..1024] != [0; 1024];
        if deep {
            self.discard_fiber_stack();
        }
        if deep || crowded || forget {
            let memory = self.memory();
            // SAFETY: this is the instance's own memory, and nothing runs in it again.
            unsafe { discard(memory.as_ptr() as usize, memory.len()) };
        }
    }
}

async fn instantiate<T: Send + 'static>(store: &mut Store<T>, image: &Image) -> Result<Memory> {
    let instance = wasmtime::Instance::new_async(&mut *store, &image.module, &[]).await?;
    let memory = instance.get_module_export(store, &image.memory).and_then(Extern::into_memory);
    memory.ok_or_else(|| format_err!("an image has no memory"))
}

/// Runs a future that only ever yields, and never waits.
pub fn finish_now<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return value;
        }
    }
}
