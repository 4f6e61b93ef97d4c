//! The node's one engine, and its programs.

use crate::{atoms, decode, encode::QUICK_BYTES};
use caxton_sandbox::{Engine, ProgramId, Reset, Settings, source};
use once_cell::sync::OnceCell;
use rustler::{Binary, Encoder, Env, Error, NifResult, NifUnitEnum, Term};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

static ENGINE: OnceCell<Engine> = OnceCell::new();

pub fn get() -> Option<&'static Engine> {
    ENGINE.get()
}

pub fn program_id(term: Term<'_>) -> NifResult<ProgramId> {
    term.decode::<Binary>()?.as_slice().try_into().map_err(|_| Error::BadArg)
}

#[derive(NifUnitEnum)]
enum ResetName {
    Scan,
    Pagemap,
    Compare,
}

/// Starts the engine once. Only the caller that starts it gets the warnings.
#[rustler::nif(schedule = "DirtyIo")]
fn boot(
    wasm: Binary,
    pool_size: u32,
    program_cache: usize,
    cache_dir: Option<Binary>,
    reset: ResetName,
) -> Result<Vec<String>, String> {
    let cache_dir = cache_dir.map(|path| OsStr::from_bytes(&path).into());
    let reset = match reset {
        ResetName::Scan => Reset::Scan,
        ResetName::Pagemap => Reset::Pagemap,
        ResetName::Compare => Reset::Compare,
    };
    let mut warnings = Vec::new();
    ENGINE.get_or_try_init(|| {
        Engine::new(&wasm, &Settings { pool_size, program_cache, cache_dir, reset })
            .inspect(|engine| warnings.clone_from(&engine.warnings))
    })?;
    Ok(warnings)
}

/// Returns how the engine resets memory between calls.
#[rustler::nif]
fn memory_reset() -> Option<ResetName> {
    Some(match get()?.reset() {
        Reset::Scan => ResetName::Scan,
        Reset::Pagemap => ResetName::Pagemap,
        Reset::Compare => ResetName::Compare,
    })
}

#[rustler::nif]
fn engine_sha256() -> Option<&'static str> {
    get().map(|engine| engine.sha256.as_str())
}

/// Returns the number of instances, the number of loaded programs, and the programs' bytes.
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
