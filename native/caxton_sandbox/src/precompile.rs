//! Compiles a guest's WebAssembly, in an OS process that does nothing else. Validating and compiling have no bound on
//! memory: a module of 200 KB can need many gigabytes.

use crate::{Fault, compiler::imported_plugin, config, fault::refusal, rewrite};
use std::{mem::MaybeUninit, thread, time::Duration};
use wasmtime::{Module, Result};

/// The exit status of a process that went over its memory.
const OVER_MEMORY: i32 = 77;
/// Machine code is limited, because the node holds two copies while it loads it.
const MAX_MACHINE_CODE: usize = 512 << 20;

/// Returns the machine code for [`crate::Wasm::Program`], for an engine that is `pooled` or not. It ends the OS process
/// if the process uses more than `budget` bytes.
pub fn precompile(wasm: &[u8], max_memory: usize, pooled: bool, budget: usize) -> Result<Vec<u8>, Fault> {
    confine(budget);
    let compiled = config::on_big_stack(|| compile(wasm, max_memory, pooled))?;
    compiled.map_err(|error| error.downcast().unwrap_or_else(|error| refusal(&error)))
}

fn compile(wasm: &[u8], max_memory: usize, pooled: bool) -> Result<Vec<u8>> {
    let engine = config::for_compiling(pooled)?;
    let code = if wasmparser::Parser::is_component(wasm) {
        engine.precompile_component(wasm)?
    } else if imported_plugin(wasm).is_some() {
        engine.precompile_module(wasm)?
    } else {
        Module::validate(&engine, wasm)?;
        // Only its refusals matter here. They save compiling what the node could not load.
        rewrite::Parts::of(wasm, max_memory)?;
        engine.precompile_module(&rewrite::code(wasm)?)?
    };
    wasmtime::ensure!(code.len() <= MAX_MACHINE_CODE, "its machine code is larger than 512 MiB");
    Ok(code)
}

/// Limits the process's memory by polling it. macOS enforces no memory limit, and the limits of Linux count address
/// space.
fn confine(budget: usize) {
    // SAFETY: the limit is an `rlimit` to read, and `nice` takes no pointer.
    unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        libc::nice(5);
    }
    thread::spawn(move || {
        while peak_memory() <= budget {
            thread::sleep(Duration::from_millis(5));
        }
        // SAFETY: it takes no pointer, and runs no destructor.
        unsafe { libc::_exit(OVER_MEMORY) }
    });
}

fn peak_memory() -> usize {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: `usage` is an `rusage` to write to, and all zeros is one too.
    let peak = unsafe {
        libc::getrusage(libc::RUSAGE_SELF, usage.as_mut_ptr());
        usage.assume_init().ru_maxrss
    };
    peak as usize * if cfg!(target_os = "macos") { 1 } else { 1024 }
}
