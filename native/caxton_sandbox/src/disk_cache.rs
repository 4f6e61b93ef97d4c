//! Machine code on disk. Whoever can write a file here can run code in the node. So only its owner may be able to write
//! to the folder, and each file must match its checksum.

use crate::rewrite;
use sha2::{Digest, Sha256};
use std::{
    borrow::Cow,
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
/// When the cache is larger than this, its oldest files are removed.
const MAX_BYTES: u64 = 2 << 30;

pub trait Artifact: Sized {
    /// # Safety
    ///
    /// `code` is what wasmtime compiled.
    unsafe fn restore(engine: &Engine, code: &[u8]) -> Result<Self>;
}

macro_rules! artifact {
    ($($type:ty),*) => {$(
        impl Artifact for $type {
            unsafe fn restore(engine: &Engine, code: &[u8]) -> Result<Self> {
                // SAFETY: the caller's promise is the one that this needs.
                unsafe { Self::deserialize(engine, code) }
            }
        }
    )*};
}

artifact!(Module, Component);

/// Loads the cached machine code for `wasm`, or else what `make` returns, and also returns its size. A cache that
/// cannot be used is bypassed, and the reason is added to `warnings`.
pub fn get<'a, A: Artifact>(
    engine: &Engine,
    wasm: &[u8],
    folder: Option<&Path>,
    make: impl FnOnce() -> Result<Cow<'a, [u8]>>,
    warnings: &mut Vec<String>,
) -> Result<(A, usize)> {
    let mut warn = |what: &str, error: &io::Error| {
        warnings.push(format!("the machine code cache in {:?} {what}: {error}", folder.unwrap_or("".as_ref())));
    };
    let usable = folder.filter(|folder| prepare(folder).inspect_err(|error| warn("is bypassed", error)).is_ok());
    let path = usable.map(|folder| folder.join(key(engine, wasm)).with_extension(EXTENSION));
    match path.as_deref().map(|path| load(engine, path)) {
        Some(Ok(loaded)) => return Ok(loaded),
        Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => {
            warn("is damaged, and is being replaced", &error);
        }
        _ => {}
    }
    let code = make()?;
    // SAFETY: `make` gives what wasmtime compiled, here or in a process of ours.
    let artifact = unsafe { A::restore(engine, &code) }?;
    if let Some((folder, path)) = usable.zip(path) {
        save(&code, &path).unwrap_or_else(|error| warn("cannot be written", &error));
        remove_stale(folder);
    }
    Ok((artifact, code.len()))
}

fn key(engine: &Engine, wasm: &[u8]) -> String {
    let mut settings = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut settings);
    rewrite::SOURCE.hash(&mut settings);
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

fn load<A: Artifact>(engine: &Engine, path: &Path) -> io::Result<(A, usize)> {
    let mut file = File::open(path)?;
    // The open file is checked, so nobody can swap it after the check.
    check_private(&file.metadata()?)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    match bytes.split_last_chunk::<32>() {
        Some((code, checksum)) if Sha256::digest(code)[..] == *checksum => {
            // SAFETY: only this user could write the file, and it is whole, so it
            // is what was saved.
            Ok((unsafe { A::restore(engine, code) }.map_err(io::Error::other)?, code.len()))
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
