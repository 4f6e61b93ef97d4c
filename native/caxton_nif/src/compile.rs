//! Compiles WebAssembly.

use crate::{atoms, decode, engine, fault::fault_term, globals::Globals};
use caxton_sandbox::Wasm;
use rustler::{Binary, Encoder, Env, Error, NifResult, Term};

/// Compiles a plugin or, given `wasm`, loads a program's machine code. It may take a minute, so it runs on a dirty I/O
/// scheduler and leaves the CPU ones to calls.
#[rustler::nif(schedule = "DirtyIo")]
fn compile_wasm<'a>(
    env: Env<'a>,
    wasm: Option<Binary<'a>>,
    plugin: Binary<'a>,
    max_memory: usize,
    machine_code: Option<Binary<'a>>,
) -> NifResult<Term<'a>> {
    let (engine, machine_code) = (engine::get().ok_or(Error::BadArg)?, machine_code.as_deref());
    let program = |wasm| Wasm::Program { wasm, plugin: &plugin, machine_code };
    Ok(match engine.compile(wasm.as_deref().map_or(Wasm::Plugin(&plugin), program), max_memory).transpose() {
        Some(compiled) => compiled.map(Globals::uncounted).map_err(|fault| fault_term(env, &fault)).encode(env),
        None => (atoms::missing(), engine.pooled).encode(env),
    })
}

/// Only the separate BEAM of `Caxton.Sandbox.Compiler` may call this, because it ends the OS process that passes
/// `budget`.
#[rustler::nif(schedule = "DirtyCpu")]
fn precompile<'a>(env: Env<'a>, wasm: Binary<'a>, max_memory: usize, pooled: bool, budget: usize) -> Term<'a> {
    let code = caxton_sandbox::precompile(&wasm, max_memory, pooled, budget);
    code.map(|code| decode::binary(env, &code)).map_err(|fault| fault_term(env, &fault)).encode(env)
}
