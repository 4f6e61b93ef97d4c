//! The node's one engine, and its programs.

use crate::{atoms, call::fault_term, decode, encode::QUICK_BYTES, globals::Globals};
use caxton_sandbox::{Engine, ProgramId, Settings, Wasm, source};
use once_cell::sync::OnceCell;
use rustler::{Binary, Encoder, Env, Error, NifResult, Term};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

static ENGINE: OnceCell<Engine> = OnceCell::new();

pub fn get() -> Option<&'static Engine> {
    ENGINE.get()
}

pub fn program_id(term: Term<'_>) -> NifResult<ProgramId> {
    term.decode::<Binary>()?.as_slice().try_into().map_err(|_| Error::BadArg)
}

/// Gives the warnings, to the caller who started the engine and to no other.
#[rustler::nif(schedule = "DirtyIo")]
fn boot(wasm: Binary, pool_size: u32, program_cache: usize, cache_dir: Option<Binary>) -> Result<Vec<String>, String> {
    let cache_dir = cache_dir.map(|path| OsStr::from_bytes(&path).into());
    let mut warnings = Vec::new();
    ENGINE.get_or_try_init(|| {
        Engine::new(&wasm, &Settings { pool_size, program_cache, cache_dir })
            .inspect(|engine| warnings.clone_from(&engine.warnings))
    })?;
    Ok(warnings)
}

#[rustler::nif]
fn touch_pool() -> bool {
    get().map(Engine::touch_pool).is_some()
}

#[rustler::nif]
fn engine_sha256() -> Option<&'static str> {
    get().map(|engine| engine.sha256.as_str())
}

/// Instances, programs, and the programs' bytes.
#[rustler::nif]
fn usage() -> (usize, usize, usize) {
    get().map_or((0, 0, 0), |engine| {
        let (programs, bytes) = engine.cache_usage();
        (engine.instances(), programs, bytes)
    })
}

#[rustler::nif]
fn read_source<'a>(env: Env<'a>, bytes: Binary<'a>) -> Term<'a> {
    if bytes.len() > QUICK_BYTES { atoms::slow().encode(env) } else { read(env, bytes).encode(env) }
}

#[rustler::nif(schedule = "DirtyCpu")]
fn read_source_slow<'a>(env: Env<'a>, bytes: Binary<'a>) -> Term<'a> {
    read(env, bytes).encode(env)
}

fn read<'a>(env: Env<'a>, bytes: Binary<'a>) -> Result<(Term<'a>, Term<'a>), String> {
    let text = source::text(&bytes)?;
    // Most source is UTF-8 already, and then every copy of it can be shared.
    let same = text.as_bytes() == bytes.as_slice();
    let term = if same { bytes.to_term(env) } else { decode::binary(env, text.as_bytes()) };
    Ok((term, decode::binary(env, &source::id(&text))))
}

/// The exports of a loaded program, and the fuel and memory that loading took.
#[rustler::nif]
fn program<'a>(env: Env<'a>, id: Term<'a>) -> NifResult<Option<(Term<'a>, u64, usize)>> {
    let id = program_id(id)?;
    let Some(program) = get().and_then(|engine| engine.program(&id)) else { return Ok(None) };
    Ok(decode::term(env, &program.exports).ok().map(|exports| (exports, program.fuel, program.memory())))
}

/// Compiles a plugin, or with `wasm` loads a program's machine code. On a thread for I/O, since it may take a minute.
#[rustler::nif(schedule = "DirtyIo")]
fn compile_wasm<'a>(
    env: Env<'a>,
    wasm: Option<Binary<'a>>,
    plugin: Binary<'a>,
    max_memory: usize,
    machine_code: Option<Binary<'a>>,
) -> NifResult<Term<'a>> {
    let (engine, machine_code) = (get().ok_or(Error::BadArg)?, machine_code.as_deref());
    let program = |wasm| Wasm::Program { wasm, plugin: &plugin, machine_code };
    Ok(match engine.compile(wasm.as_deref().map_or(Wasm::Plugin(&plugin), program), max_memory).transpose() {
        Some(compiled) => compiled.map(Globals::new).map_err(|fault| fault_term(env, &fault)).encode(env),
        None => (atoms::missing(), engine.pooled).encode(env),
    })
}

/// Only for the second BEAM of `Caxton.Sandbox.Compiler`, which it may end.
#[rustler::nif(schedule = "DirtyCpu")]
fn precompile<'a>(env: Env<'a>, wasm: Binary<'a>, max_memory: usize, pooled: bool, budget: usize) -> Term<'a> {
    let code = caxton_sandbox::precompile(&wasm, max_memory, pooled, budget);
    code.map(|code| decode::binary(env, &code)).map_err(|fault| fault_term(env, &fault)).encode(env)
}
