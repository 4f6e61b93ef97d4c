use crate::{
    Caps, Fault, Mode, Program, ProgramId, Snapshot, Wasm,
    code::{Compiler, Form, Uncompiled, refusal},
    config, entry,
    guest::{self, Guest},
    hot::{self, Hot},
    instance::{Instance, finish_now},
    programs::Programs,
    reclaim::elsewhere,
    snapshot::Image,
};
use sha2::{Digest, Sha256};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};
use wasmtime::Result;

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

/// The JavaScript engine in machine code, and the programs loaded into it.
pub struct Engine {
    pub(crate) compiler: Compiler,
    /// The engine's memory with no program in it.
    pub(crate) bare: Arc<Snapshot>,
    programs: Programs,
    pub(crate) hot: Mutex<Hot>,
    pub(crate) max_images: usize,
    image_weight: usize,
    pub pooled: bool,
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
        let pooled = warnings.is_empty();
        let compiler = Compiler { linker: guest::linker(&wasmtime)?, wasmtime, cache_dir: settings.cache_dir.clone() };
        let blank = compiler.compile(Wasm::Plugin(wasm), usize::MAX, &mut warnings)?;
        let bare = finish_now(async {
            let mut instance = Instance::new(&compiler, &blank, Guest::idle(Caps::UNLIMITED)).await?;
            entry::enter(&mut instance, &blank, Mode::Load([0; 32])).await?;
            Image::new(&compiler.wasmtime, instance.memory(), blank.code.stack)
        })?;
        let max_images = (descriptor_limit() / 8).clamp(2, 256);
        Ok(Self {
            compiler,
            bare: Arc::new(blank.on(bare)),
            programs: Programs::new(settings.program_cache),
            hot: Mutex::default(),
            max_images,
            pooled,
            // So that the cache alone never holds all the images that are allowed.
            image_weight: settings.program_cache / (max_images * 3 / 4),
            sha256: format!("{:x}", Sha256::digest(wasm)),
            warnings,
        })
    }

    /// What to give a [`Mode::Load`] as its snapshot. `None` for a program that needs its machine code.
    pub fn compile(&self, wasm: Wasm<'_>, max_memory: usize) -> Result<Option<Snapshot>, Fault> {
        // The boot has told of any trouble with the cache.
        match config::on_big_stack(|| self.compiler.compile(wasm, max_memory, &mut Vec::new()))? {
            Ok(snapshot) => Ok(Some(snapshot)),
            Err(error) if error.is::<Uncompiled>() => Ok(None),
            Err(error) => Err(error.downcast().unwrap_or_else(|error| refusal(&error))),
        }
    }

    /// Makes an instance and drops it. wasmtime deals the parts of its pool to threads in the order that they first do so.
    pub fn touch_pool(&self) {
        drop(finish_now(Instance::with_fresh_memory(&self.compiler, &self.bare.image, |_| ())));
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

    /// The instance as it is now, as an overlay on the image that it was made from.
    pub(crate) async fn capture(&self, start: &Snapshot, instance: &mut Instance) -> Result<Snapshot> {
        let globals =
            if matches!(start.code.form, Form::Engine(_)) { Box::default() } else { instance.globals(&start.code)? };
        let memory = instance.memory();
        let mut captured =
            Instance::with_fresh_memory(&self.compiler, &start.image, |fresh| start.overlay(fresh, memory)).await?;
        captured.globals = globals;
        Ok(captured)
    }

    /// Caches a program that has just been loaded. `memory` is all that `overlay` stands for.
    pub(crate) fn remember(&self, id: ProgramId, overlay: Snapshot, memory: &[u8], exports: Vec<u8>, fuel: u64) {
        // Only programs on the bundled engine share their code and their image for good.
        let shared = Arc::ptr_eq(&overlay.code, &self.bare.code);
        let large = overlay.has_grown() || overlay.overlay_bytes() > LARGEST_OVERLAY;
        // With no descriptor to spare, a large overlay is slow but right.
        let image = (large && Image::count() < self.max_images)
            .then(|| Image::new(&self.compiler.wasmtime, memory, overlay.code.stack));
        // An image's bytes are held twice: by its module, and by the file that slots map.
        let image_weight = (2 * overlay.memory()).max(self.image_weight);
        let own = if shared { 0 } else { overlay.code.weight };
        let (weight, snapshot) = match image {
            Some(Ok(image)) => (own + image_weight, overlay.on(image)),
            _ => (overlay.overlay_bytes() + if shared { ENTRY_WEIGHT } else { own + image_weight }, overlay),
        };
        self.programs.insert(id, Arc::new(Program::new(snapshot, exports, fuel, weight)));
    }
}

fn descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 256, rlim_max: 256 };
    // SAFETY: `limit` is an `rlimit` to write to.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}
