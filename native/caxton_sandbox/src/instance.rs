//! One fresh instance of the engine, from its making to the reset of its slot.

use crate::{
    Caps, Snapshot,
    code::Code,
    compiler::Compiler,
    config::{HOST_STACK, WASM_STACK},
    fault::refusal,
    guest::Guest,
    reclaim::discard,
    rewrite::{IMAGE, MEMORY, PAGE},
    snapshot::Image,
    tables::Entry,
};
use std::{
    cell::Cell,
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};
use wasmtime::{
    Extern, Func, Memory, Module, ModuleExport, Result, Store, Trap, Val, WasmParams, WasmResults, format_err,
};

/// The guest yields each time that it has used this much, some tens of microseconds.
pub const FUEL_BETWEEN_YIELDS: u64 = 100_000;
/// A call that used more of its stack than this has both its stacks given back.
const SHALLOW: usize = 64 << 10;
/// When more instances than this exist, a long-lived one gives its slot's memory back to the system. Otherwise a burst
/// of waiting calls would keep its memory for good.
const CROWD: usize = 64;
const LONG_LIFE: Duration = Duration::from_millis(2);
/// The pool resets a page that was once written after every later call in its slot. So after this many calls on a
/// thread, one slot's pages are discarded.
const CALLS_BETWEEN_FORGETTING: u32 = 2048;

static INSTANCES: AtomicUsize = AtomicUsize::new(0);
thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });

pub struct Instance {
    pub store: Store<Guest>,
    /// `None` for a component, which is instantiated when it is entered.
    core: Option<(wasmtime::Instance, Memory)>,
    stack: usize,
    born: Instant,
}

impl Instance {
    pub async fn new(compiler: &Compiler, snapshot: &Snapshot, guest: Guest) -> Result<Self> {
        let (code, Caps { fuel, max_output, .. }) = (&snapshot.code, guest.caps);
        let mut store = Store::new(&compiler.wasmtime, guest);
        store.data_mut().stack = code.stack;
        store.limiter(|guest| guest);
        store.set_fuel(fuel)?;
        store.fuel_async_yield_interval(Some(FUEL_BETWEEN_YIELDS))?;
        let core = match &code.module {
            Some(module) => Some(Self::core(&mut store, compiler, snapshot, module).await?),
            None => {
                // The most that one call to the host may copy out of a component.
                store.set_hostcall_fuel(max_output.saturating_mul(2).saturating_add(1 << 20));
                None
            }
        };
        INSTANCES.fetch_add(1, Relaxed);
        Ok(Self { store, core, stack: code.stack, born: Instant::now() })
    }

    async fn core(
        store: &mut Store<Guest>,
        compiler: &Compiler,
        snapshot: &Snapshot,
        module: &Module,
    ) -> Result<(wasmtime::Instance, Memory)> {
        let memory = instantiate(store, &snapshot.image).await?;
        if snapshot.has_grown() {
            let missing = snapshot.size - memory.data_size(&*store);
            memory.grow(&mut *store, (missing / PAGE) as u64)?;
        }
        snapshot.lay_over(memory.data_mut(&mut *store));
        store.data_mut().attach(memory, snapshot.size);

        let imports = module.imports().map(|import| match import.module() {
            IMAGE => Ok(Extern::Memory(memory)),
            module => compiler.linker.get(&mut *store, module, import.name()),
        });
        let imports = imports.collect::<Result<Vec<_>>>()?;
        let instance = wasmtime::Instance::new_async(&mut *store, module, &imports).await?;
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

    pub async fn with_fresh_memory<T>(compiler: &Compiler, image: &Image, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let mut store = Store::new(&compiler.wasmtime, ());
        store.set_fuel(u64::MAX)?;
        let memory = instantiate(&mut store, image).await?;
        Ok(read(memory.data(&store)))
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
        let (instance, memory) = self.core?;
        if name == MEMORY { Some(memory.into()) } else { instance.get_export(&mut self.store, name) }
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

    /// Gives the fiber's stack back to the system. The pool would keep every page of it that was used.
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
        let deep = self.stack > 0 && self.memory()[self.stack - SHALLOW..][..1024] != [0; 1024];
        // Only our engine's stack depth can be read. Other code may have gone deep if it ran for long.
        if deep || (self.stack == 0 && self.born.elapsed() > LONG_LIFE / 8) {
            self.discard_fiber_stack();
        }
        if (deep || crowded || forget) && self.core.is_some() {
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
