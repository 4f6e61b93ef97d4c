use crate::{
    Caps, Program, ProgramId, Snapshot, config, disk_cache,
    guest::{self, Guest},
    hot::{self, Hot},
    instance::{Instance, finish_now},
    programs::Programs,
    reclaim::elsewhere,
    rewrite::{self, CALL, INITIALIZE, STACK_POINTER},
    snapshot::Image,
};
use caxton_wire::abi::STACK_BYTES;
use sha2::{Digest, Sha256};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};
use wasmtime::{Linker, Module, ModuleExport, Result, format_err};

/// A program whose overlay is larger gets an image of its own.
const LARGEST_OVERLAY: usize = 48 << 10;
/// The bookkeeping of a cached program.
const ENTRY_WEIGHT: usize = 512;

pub struct Settings {
    /// How many instances may exist at once.
    pub pool_size: u32,
    /// The bytes that loaded programs may take.
    pub program_cache: usize,
    /// Where machine code is kept between runs.
    pub cache_dir: Option<PathBuf>,
}

pub(crate) struct Code {
    pub wasmtime: wasmtime::Engine,
    pub module: Module,
    pub linker: Linker<Guest>,
    pub call: ModuleExport,
    pub stack_pointer: ModuleExport,
}

/// The JavaScript engine in machine code, and the programs loaded into it.
pub struct Engine {
    pub(crate) code: Code,
    /// The engine's memory with no program in it.
    pub(crate) bare: Arc<Snapshot>,
    programs: Programs,
    pub(crate) hot: Mutex<Hot>,
    pub(crate) max_images: usize,
    image_weight: usize,
    /// In hexadecimal.
    pub sha256: String,
    /// What is working less well than it could, for the log.
    pub warnings: Vec<String>,
}

impl Engine {
    pub fn new(wasm: &[u8], settings: &Settings) -> Result<Self, String> {
        Self::start(wasm, settings).map_err(|error| format!("{error:#}"))
    }

    fn start(wasm: &[u8], settings: &Settings) -> Result<Self> {
        let mut warnings = Vec::new();
        let wasmtime = config::pooled(settings.pool_size).or_else(|error| {
            let cause = error.root_cause();
            warnings.push(format!(
                "the instance pool cannot be reserved ({cause}), so memory is mapped on demand and calls are slower"
            ));
            config::on_demand()
        })?;
        let parts = rewrite::split(wasm)?;
        let module = disk_cache::compile(&wasmtime, &parts.code, settings.cache_dir.as_deref(), &mut warnings)?;
        let export = |name| module.get_export_index(name).ok_or_else(|| format_err!("the engine lacks {name}"));
        let (call, stack_pointer, initialize) = (export(CALL)?, export(STACK_POINTER)?, export(INITIALIZE)?);
        let code = Code { linker: guest::linker(&wasmtime)?, wasmtime, module, call, stack_pointer };

        let blank = Snapshot::of(Image::new(&code.wasmtime, &parts.memory)?);
        let bare = finish_now(async {
            let mut instance = Instance::new(&code, &blank, Guest::idle(Caps::UNLIMITED)).await?;
            instance.call::<()>(&initialize, ()).await?;
            Image::new(&code.wasmtime, instance.memory())
        })?;
        let max_images = (descriptor_limit() / 8).clamp(2, 256);
        Ok(Self {
            code,
            bare: Arc::new(Snapshot::of(bare)),
            programs: Programs::new(settings.program_cache),
            hot: Mutex::default(),
            max_images,
            // So that the cache alone never holds all the images that are allowed.
            image_weight: settings.program_cache / (max_images * 3 / 4),
            sha256: format!("{:x}", Sha256::digest(wasm)),
            warnings,
        })
    }

    pub fn program(&self, id: &ProgramId) -> Option<Arc<Program>> {
        self.programs.get(id)
    }

    /// The snapshot for a call of `program`.
    pub fn snapshot(&'static self, program: Arc<Program>) -> Arc<Snapshot> {
        let snapshot = program.snapshot();
        if program.count_call().is_multiple_of(hot::CALLS) && snapshot.overlay_bytes() > 0 {
            elsewhere(move || hot::promote(self, &program));
        }
        snapshot
    }

    /// The number of loaded programs, and the bytes that they count for.
    pub fn cache_usage(&self) -> (usize, usize) {
        self.programs.usage()
    }

    /// The number of instances that exist now.
    pub fn instances(&self) -> usize {
        Instance::count()
    }

    /// `memory` as an overlay on the image that its instance was made from.
    pub(crate) async fn overlay(&self, start: &Snapshot, memory: &[u8]) -> Result<Snapshot> {
        Instance::with_fresh_memory(&self.code, &start.image, |fresh| {
            Snapshot::overlay(start.image.clone(), fresh, memory)
        })
        .await
    }

    /// Caches the program that has just been loaded into `memory`.
    pub(crate) async fn remember(&self, id: ProgramId, memory: &[u8], exports: Vec<u8>, fuel: u64) -> Result<()> {
        let overlay = self.overlay(&self.bare, memory).await?;
        let large = overlay.has_grown() || overlay.overlay_bytes() > LARGEST_OVERLAY;
        // With no descriptor to spare, a large overlay is slow but right.
        let image = (large && Image::count() < self.max_images).then(|| Image::new(&self.code.wasmtime, memory));
        let (weight, snapshot) = match image {
            // Its bytes are held twice: by the module, and by the file that slots map.
            Some(Ok(image)) => ((2 * (memory.len() - STACK_BYTES)).max(self.image_weight), Snapshot::of(image)),
            _ => (overlay.overlay_bytes() + ENTRY_WEIGHT, overlay),
        };
        self.programs.insert(id, Arc::new(Program::new(snapshot, exports, fuel, weight)));
        Ok(())
    }
}

fn descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 256, rlim_max: 256 };
    // SAFETY: `limit` is an `rlimit` to write to.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}
