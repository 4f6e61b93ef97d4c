//! Machine code on disk. Loading it is running it, so the folder must be one that
//! only its owner can write, and each file must match its own checksum.

use sha2::{Digest, Sha256};
use std::{
    fs::{self, DirBuilder, File, Metadata},
    hash::{DefaultHasher, Hash, Hasher},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::Path,
    time::Duration,
};
use wasmtime::{Engine, Module, Result, component::Component};

const EXTENSION: &str = "cwasm";
/// Files of other versions are removed once they are this old.
const STALE: Duration = Duration::from_secs(30 * 24 * 3600);
/// Past this, the oldest are.
const MAX_BYTES: u64 = 2 << 30;

pub trait Artifact: Sized {
    fn compile(engine: &Engine, wasm: &[u8]) -> Result<Self>;
    fn save(&self) -> Result<Vec<u8>>;
    /// # Safety
    ///
    /// `code` is what `save` gave.
    unsafe fn restore(engine: &Engine, code: &[u8]) -> Result<Self>;
}

macro_rules! artifact {
    ($($type:ty),*) => {$(
        impl Artifact for $type {
            fn compile(engine: &Engine, wasm: &[u8]) -> Result<Self> {
                Self::from_binary(engine, wasm)
            }

            fn save(&self) -> Result<Vec<u8>> {
                self.serialize()
            }

            unsafe fn restore(engine: &Engine, code: &[u8]) -> Result<Self> {
                // SAFETY: the caller's promise is the one that this needs.
                unsafe { Self::deserialize(engine, code) }
            }
        }
    )*};
}

artifact!(Module, Component);

/// Compiles `wasm`, or loads what an earlier run compiled. A cache that cannot be
/// used is bypassed, and `warnings` is told why.
pub fn compile<A: Artifact>(
    engine: &Engine,
    wasm: &[u8],
    folder: Option<&Path>,
    warnings: &mut Vec<String>,
) -> Result<A> {
    let Some(folder) = folder else { return A::compile(engine, wasm) };
    let mut warn = |what: &str, error: &dyn std::fmt::Display| {
        warnings.push(format!("the machine code cache in {folder:?} {what}: {error}"));
    };
    if let Err(error) = prepare(folder) {
        warn("is bypassed", &error);
        return A::compile(engine, wasm);
    }
    let path = folder.join(key(engine, wasm)).with_extension(EXTENSION);
    match load(engine, &path) {
        Ok(module) => return Ok(module),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => warn("is damaged, and is being replaced", &error),
    }
    let module = A::compile(engine, wasm)?;
    if let Err(error) = save(&module.save()?, &path) {
        warn("cannot be written", &error);
    }
    remove_stale(folder);
    Ok(module)
}

fn key(engine: &Engine, wasm: &[u8]) -> String {
    let mut settings = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut settings);
    format!("{:x}", Sha256::new().chain_update(settings.finish().to_le_bytes()).chain_update(wasm).finalize())
}

fn prepare(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    check_private(&fs::metadata(folder)?)
}

fn check_private(metadata: &Metadata) -> io::Result<()> {
    // SAFETY: `geteuid` takes nothing and cannot fail.
    if metadata.uid() != unsafe { libc::geteuid() } {
        Err(io::Error::other("it belongs to another user"))
    } else if metadata.mode() & 0o022 != 0 {
        Err(io::Error::other("other users can write to it"))
    } else {
        Ok(())
    }
}

fn load<A: Artifact>(engine: &Engine, path: &Path) -> io::Result<A> {
    let mut file = File::open(path)?;
    // The open file is checked, so nobody can swap it after the check.
    check_private(&file.metadata()?)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    match bytes.split_last_chunk::<32>() {
        Some((code, checksum)) if Sha256::digest(code)[..] == *checksum => {
            // SAFETY: only this user could write the file, and it is whole, so it
            // is what was saved.
            unsafe { A::restore(engine, code) }.map_err(io::Error::other)
        }
        _ => Err(io::Error::other("its checksum is wrong")),
    }
}

fn save(code: &[u8], path: &Path) -> io::Result<()> {
    let partial = path.with_extension(format!("{:x}.{EXTENSION}", rand::random::<u64>()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
    let saved = file.write_all(code).and_then(|()| file.write_all(&Sha256::digest(code)));
    saved.and_then(|()| fs::rename(&partial, path)).inspect_err(|_| drop(fs::remove_file(&partial)))
}

fn remove_stale(folder: &Path) {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.path().extension() == Some(EXTENSION.as_ref()));
    let described = entries.filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some((metadata.modified().ok()?.elapsed().unwrap_or_default(), metadata.len(), entry.path()))
    });
    let (mut files, mut kept) = (Vec::from_iter(described), 0);
    files.sort();
    for (age, size, path) in files {
        kept += size;
        if age > STALE || kept > MAX_BYTES {
            drop(fs::remove_file(path));
        }
    }
}
