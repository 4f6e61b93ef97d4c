//! How wasmtime is set up.

use crate::{
    Fault, Kind,
    fault::refusal,
    memory::{Fibers, Leases, Pool},
};
use std::sync::Arc;
use wasmtime::{Config, Enabled, InstanceAllocationStrategy, PoolingAllocationConfig, Result, format_err};

/// Guests run on fibers of this size, never on a scheduler's own stack.
pub const WASM_STACK: usize = 8 << 20;
/// Room on a fiber for the host's functions.
pub const HOST_STACK: usize = 512 << 10;

/// The components' pool resets up to this many of the bytes that a call wrote by copying.
const KEEP_RESIDENT: usize = 2 << 20;
pub const MAX_TABLE: usize = 1 << 17;
pub const MAX_TABLES: u32 = 4;
const WARM_SLOTS: u32 = 256;

/// A `roomy` engine reserves 4 GiB of address space for each memory, and so needs no bounds checks. Any other maps little
/// more than each instance uses. Engines that agree in this can run each other's machine code.
fn common(roomy: bool) -> Config {
    let mut config = Config::new();
    config
        .consume_fuel(true)
        .max_wasm_stack(WASM_STACK)
        .async_stack_size(WASM_STACK + HOST_STACK)
        // A Wasm backtrace says nothing about JavaScript, and a deep one is slow to take.
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false)
        .native_unwind_info(false)
        // Mach ports need a thread of their own, and do not survive a fork.
        .macos_use_mach_ports(false);
    if roomy {
        config.memory_guard_size(Pool::GUARD as u64);
    } else {
        config
            .memory_reservation(0)
            .memory_reservation_for_growth(16 << 20)
            .memory_guard_size(Pool::SMALL_GUARD as u64);
    }
    if std::env::var_os("CAXTON_PERF_MAP").is_some() {
        config.profiler(wasmtime::ProfilingStrategy::PerfMap);
    }
    config
}

/// An engine for core modules, whose memories come from a [`Pool`].
pub fn for_modules(roomy: bool) -> Result<wasmtime::Engine> {
    wasmtime::Engine::new(common(roomy).with_host_memory(Arc::new(Leases)).with_host_stack(Arc::new(Fibers::default())))
}

/// An engine for components. It maps each memory afresh if it is not `roomy`, or if its pool cannot be reserved.
pub fn for_components(roomy: bool, slots: u32) -> Result<wasmtime::Engine> {
    let pooled = roomy.then(|| pooled(slots).ok()).flatten();
    pooled.map_or_else(|| for_compiling(roomy), Ok)
}

pub fn for_compiling(roomy: bool) -> Result<wasmtime::Engine> {
    wasmtime::Engine::new(&common(roomy))
}

fn pooled(slots: u32) -> Result<wasmtime::Engine> {
    let tables = slots.saturating_mul(2);
    // A component has dozens of core instances.
    let core_instances = slots.saturating_mul(16);
    let mut pool = PoolingAllocationConfig::new();
    pool.total_memories(slots)
        .total_tables(tables)
        .max_tables_per_module(MAX_TABLES)
        .total_stacks(slots)
        .total_core_instances(core_instances)
        .total_component_instances(slots)
        // A component that even an empty pool could not hold is refused, or it would wait for room for ever.
        .max_core_instances_per_component(core_instances.min(256))
        .max_memories_per_component(slots.min(4))
        .max_tables_per_component(tables.min(16))
        .max_core_instance_size(16 << 20)
        .max_component_instance_size(16 << 20)
        .table_elements(MAX_TABLE)
        .max_unused_warm_slots(WARM_SLOTS)
        .linear_memory_keep_resident(KEEP_RESIDENT)
        .table_keep_resident(KEEP_RESIDENT)
        .pagemap_scan(Enabled::Auto);
    wasmtime::Engine::new(common(true).allocation_strategy(InstanceAllocationStrategy::Pooling(pool)))
}

/// Runs `work` on a thread of its own, because Cranelift needs more stack than a dirty scheduler has.
pub fn on_big_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, Fault> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(16 << 20).spawn_scoped(scope, work);
        let thread =
            thread.map_err(|error| Fault::new(Kind::Overloaded, format!("the compiler could not start: {error}")))?;
        // The same WebAssembly would make the compiler panic again, so this is no overload.
        thread.join().map_err(|_| refusal(&format_err!("the compiler crashed on it")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_of_the_compiler_refuses_the_module() {
        assert_eq!(on_big_stack(|| panic!("a bug")).err().map(|fault| fault.kind), Some(Kind::Syntax));
    }
}
