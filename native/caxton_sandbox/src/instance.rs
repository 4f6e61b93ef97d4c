//! One fresh instance of the engine, from its making to the reset of its slot.

use crate::{
    Caps, Snapshot,
    code::{Code, Core},
    config::{HOST_STACK, WASM_STACK},
    fault::refusal,
    guest::{FUEL_BETWEEN_YIELDS, Guest},
    reclaim::discard,
    tables::Entry,
};
use std::{
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};
use wasmtime::{
    Extern, Func, Memory, ModuleExport, ResourceLimiter, Result, Store, Trap, Val, WasmParams, WasmResults, format_err,
};

/// The part of a component's stack that stays resident.
const SHALLOW: usize = 64 << 10;
/// A component that has run for less time than this cannot have used much of its stack.
const SHORT_LIFE: Duration = Duration::from_micros(250);

static INSTANCES: AtomicUsize = AtomicUsize::new(0);

pub struct Instance {
    pub store: Store<Guest>,
    /// `None` for a component, which is instantiated when it is entered.
    core: Option<(wasmtime::Instance, Memory)>,
    born: Instant,
}

impl Instance {
    pub async fn new(snapshot: &Snapshot, guest: Guest) -> Result<Self> {
        let (code, Caps { fuel, max_output, .. }) = (&snapshot.code, guest.caps);
        let mut store = Store::new(&code.wasmtime, guest);
        store.data_mut().stack = code.stack;
        store.data_mut().library.clone_from(&code.library);
        store.limiter(|guest| guest);
        store.set_fuel(fuel)?;
        store.fuel_async_yield_interval(Some(FUEL_BETWEEN_YIELDS))?;
        let core = match &code.core {
            Some(core) => Some(Self::core(&mut store, snapshot, core).await?),
            None => {
                // The most that one call to the host may copy out of a component.
                store.set_hostcall_fuel(max_output.saturating_mul(2).saturating_add(1 << 20));
                None
            }
        };
        INSTANCES.fetch_add(1, Relaxed);
        Ok(Self { store, core, born: Instant::now() })
    }

    async fn core(store: &mut Store<Guest>, snapshot: &Snapshot, core: &Core) -> Result<(wasmtime::Instance, Memory)> {
        // wasmtime takes the memory to be empty, so it would not count its first size.
        store.data_mut().memory_growing(0, snapshot.size, None)?;
        let instance = snapshot.lease()?.offer_to(core.ready.instantiate_async(&mut *store)).await?;
        let memory = instance.get_module_export(&mut *store, &core.memory).and_then(Extern::into_memory);
        let memory = memory.ok_or_else(|| format_err!("the memory is missing"))?;
        store.data_mut().attach(memory, snapshot.size);
        for (export, value) in snapshot.code.globals.iter().zip(&snapshot.globals) {
            let global = instance.get_module_export(&mut *store, export).and_then(Extern::into_global);
            global.ok_or_else(|| format_err!("a global is missing"))?.set(&mut *store, *value)?;
        }
        if !snapshot.table_entries.is_empty() {
            // Boxed, so that the future of every other call stays small.
            Box::pin(snapshot.code.tables.write(store, instance, &snapshot.table_entries)).await?;
        }
        Ok((instance, memory))
    }

    pub fn count() -> usize {
        INSTANCES.load(Relaxed)
    }

    pub fn memory(&self) -> &[u8] {
        self.core.map_or(&[], |(_, memory)| memory.data(&self.store))
    }

    pub fn read(&self, start: u32, length: u32) -> Result<&[u8]> {
        self.memory()
            .get(start as usize..start as usize + length as usize)
            .ok_or_else(|| Trap::MemoryOutOfBounds.into())
    }

    pub fn write(&mut self, start: u32, bytes: &[u8]) -> Result<()> {
        let (_, memory) = self.core.ok_or(Trap::MemoryOutOfBounds)?;
        Ok(memory.write(&mut self.store, start as usize, bytes)?)
    }

    pub fn export(&mut self, name: &str) -> Option<Extern> {
        self.core?.0.get_export(&mut self.store, name)
    }

    pub fn check<P: WasmParams, R: WasmResults>(&mut self, name: &str) -> Result<()> {
        let function = self
            .export(name)
            .and_then(Extern::into_func)
            .filter(|function| function.typed::<P, R>(&self.store).is_ok());
        function.map(drop).ok_or_else(|| refusal(&format_err!("its export {name:?} has the wrong type")).into())
    }

    pub async fn call<P: WasmParams + Sync, R: WasmResults + Sync>(&mut self, name: &str, arguments: P) -> Result<R> {
        let export = self.export(name);
        self.invoke(export, arguments).await
    }

    pub async fn call_export<P: WasmParams + Sync, R: WasmResults + Sync>(
        &mut self,
        export: &ModuleExport,
        arguments: P,
    ) -> Result<R> {
        let export = self.by_index(export);
        self.invoke(export, arguments).await
    }

    async fn invoke<P: WasmParams + Sync, R: WasmResults + Sync>(
        &mut self,
        export: Option<Extern>,
        arguments: P,
    ) -> Result<R> {
        let function = export.and_then(Extern::into_func).ok_or_else(|| format_err!("a function is missing"))?;
        function.typed::<P, R>(&self.store)?.call_async(&mut self.store, arguments).await
    }

    fn by_index(&mut self, export: &ModuleExport) -> Option<Extern> {
        self.core?.0.get_module_export(&mut self.store, export)
    }

    fn global(&mut self, export: &ModuleExport) -> Option<Val> {
        Some(self.by_index(export)?.into_global()?.get(&mut self.store))
    }

    /// Returns the values of the mutable globals. A reference is refused, because it is valid only in its own instance.
    pub fn globals(&mut self, code: &Code) -> Result<Box<[Val]>> {
        let numbers = code.globals.iter().map(|export| self.global(export).filter(|value| value.ref_().is_none()));
        numbers.collect::<Option<_>>().ok_or_else(|| {
            refusal(&format_err!(
                "it has a mutable global that holds a reference, which a snapshot cannot keep; use a table"
            ))
            .into()
        })
    }

    /// Returns every entry of the tables that the code can change.
    pub async fn table_entries(&mut self, code: &Code) -> Result<Vec<Entry>> {
        match self.core {
            Some((instance, _)) => code.tables.read(&mut self.store, instance).await,
            None => Ok(Vec::new()),
        }
    }

    pub fn stack_pointer(&mut self, code: &Code) -> Option<i32> {
        self.global(code.globals.first()?)?.i32()
    }

    /// Gives a component's stack back to the system. wasmtime's pool would keep every page of it that was used.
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
        INSTANCES.fetch_sub(1, Relaxed);
        if self.core.is_none() && self.born.elapsed() > SHORT_LIFE {
            self.discard_fiber_stack();
        }
    }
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
