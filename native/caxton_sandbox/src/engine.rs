use crate::{
    Caps, Fault, Mode, Program, ProgramId, Snapshot, Wasm,
    code::Form,
    compiler::{Compiler, Uncompiled},
    config, entry,
    guest::Guest,
    hot::{self, Hot},
    instance::{Instance, finish_now},
    lock,
    memory::{Image, Pool, Reset},
    programs::Programs,
    reclaim::run_in_background,
    tables::{self, Entry},
};
use sha2::{Digest, Sha256};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};
use wasmtime::Result;

/// A program whose overlay is larger gets an image of its own.
const LARGEST_OVERLAY: usize = 48 << 10;
/// So does one that has grown the memory by more, even if only with zeros.
const LARGEST_GROWTH: usize = 512 << 10;
/// The bytes that a cached program's bookkeeping counts for.
const ENTRY_WEIGHT: usize = 512;

pub struct Settings {
    /// How many instances may exist at once.
    pub pool_size: u32,
    /// The bytes that loaded programs may take.
    pub program_cache: usize,
    /// Where machine code is kept between runs.
    pub cache_dir: Option<PathBuf>,
    /// Where this does not work, the next slower way is used.
    pub reset: Reset,
}

/// The JavaScript engine in machine code, and the programs loaded into it.
pub struct Engine {
    pub(crate) compiler: Compiler,
    /// The engine's memory with no program in it.
    pub(crate) bare: Arc<Snapshot>,
    programs: Programs,
    hot: Mutex<Hot>,
    max_images: usize,
    image_weight: usize,
    pub pooled: bool,
    /// In hexadecimal.
    pub sha256: String,
    /// Messages for the log about fallbacks that make the engine slower.
    pub warnings: Vec<String>,
}

impl Engine {
    pub fn new(wasm: &[u8], settings: &Settings) -> Result<Self, String> {
        Self::start(wasm, settings).map_err(|error| format!("{error:#}"))
    }

    fn start(wasm: &[u8], settings: &Settings) -> Result<Self> {
        let mut warnings = Vec::new();
        if let Err(cause) = Pool::check_room(settings.pool_size as usize) {
            warnings.push(format!(
                "the instance pool cannot be reserved ({cause}), so memory is mapped on demand and calls are slower"
            ));
        }
        let pooled = warnings.is_empty();
        let compiler = Compiler::new(settings.pool_size, pooled, settings.reset, settings.cache_dir.clone())?;
        let blank = compiler.compile(Wasm::Plugin(wasm), usize::MAX, &mut warnings)?;
        let bare = finish_now(async {
            let mut instance = Instance::new(&blank, Guest::idle(Caps::UNLIMITED)).await?;
            entry::enter(&mut instance, &blank, Mode::Load([0; 32])).await?;
            wasmtime::Result::<_>::Ok(Image::new(&compiler.pool, instance.memory(), blank.code.stack)?)
        })?;
        let max_images = (descriptor_limit() / 8).clamp(2, 256);
        Ok(Self {
            compiler,
            bare: Arc::new(blank.on(bare)),
            programs: Programs::new(settings.program_cache),
            hot: Mutex::default(),
            max_images,
            pooled,
            // An image weighs at least this much, so that the cache alone never holds all the images that are allowed.
            image_weight: settings.program_cache / (max_images * 3 / 4),
            sha256: format!("{:x}", Sha256::digest(wasm)),
            warnings,
        })
    }

    /// Returns the snapshot that a [`Mode::Load`] starts from, or `None` if the program has no machine code yet.
    pub fn compile(&self, wasm: Wasm<'_>, max_memory: usize) -> Result<Option<Snapshot>, Fault> {
        // Warnings about the disk cache are dropped here, because the boot has logged them.
        match config::on_big_stack(|| self.compiler.compile(wasm, max_memory, &mut Vec::new()))? {
            Ok(snapshot) => Ok(Some(snapshot)),
            Err(error) if error.is::<Uncompiled>() => Ok(None),
            Err(error) => Err(Fault::from_compile_error(error)),
        }
    }

    /// How slots are reset on this system.
    pub fn reset(&self) -> Reset {
        self.compiler.pool.reset()
    }

    pub fn program(&self, id: &ProgramId) -> Option<Arc<Program>> {
        self.programs.get(id)
    }

    /// The snapshot for a call of `program`.
    pub fn snapshot(&'static self, program: Arc<Program>) -> Arc<Snapshot> {
        let snapshot = program.snapshot();
        if program.count_call().is_multiple_of(hot::CALLS) && snapshot.overlay_bytes() > 0 {
            run_in_background(move || lock(&self.hot).promote(&self.compiler.pool, self.max_images, &program));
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

    /// Reads the tables that [`Self::capture`] compares with. That takes a slot of the pool the first time. So a call
    /// does this before it takes its own slot, and a full pool cannot fail the call after its guest has run.
    ///
    /// This does not yield, because Elixir retries a call only if it is overloaded in its first slice.
    pub(crate) fn prepare_capture(&self, start: &Snapshot) -> Result<()> {
        if !start.code.tables.is_empty() {
            self.initial_table_entries(start)?;
        }
        Ok(())
    }

    /// Captures the instance's present state, as an overlay on the image that it was made from.
    pub(crate) async fn capture(&self, start: &Snapshot, instance: &mut Instance) -> Result<Snapshot> {
        let globals =
            if matches!(start.code.form, Form::Engine(_)) { Box::default() } else { instance.globals(&start.code)? };
        let mut captured = start.overlay(instance.memory());
        captured.globals = globals;
        if !start.code.tables.is_empty() {
            // Boxed, so that the future of every other call stays small.
            let current = Box::pin(instance.table_entries(&start.code)).await?;
            captured.table_entries = tables::changes(self.initial_table_entries(start)?, current);
        }
        Ok(captured)
    }

    fn initial_table_entries<'a>(&self, start: &'a Snapshot) -> Result<&'a [Entry]> {
        if let Some(entries) = start.code.tables.initial.get() {
            return Ok(entries);
        }
        let blank = Snapshot::blank(start.code.clone(), start.image.clone());
        let mut fresh = finish_now(Instance::new(&blank, Guest::idle(Caps::UNLIMITED)))?;
        let entries = finish_now(fresh.table_entries(&start.code))?;
        Ok(start.code.tables.initial.get_or_init(|| entries))
    }

    /// Caches a program that has just been loaded. `memory` is its whole memory: the image with `overlay` applied.
    pub(crate) fn remember(&self, id: ProgramId, overlay: Snapshot, memory: &[u8], exports: Vec<u8>, fuel: u64) {
        // Only programs on the bundled engine share code and an image that outlive them. Any other is charged for its
        // own.
        let shared = Arc::ptr_eq(&overlay.code, &self.bare.code);
        let large = overlay.growth() > LARGEST_GROWTH || overlay.overlay_bytes() > LARGEST_OVERLAY;
        // An image needs a file descriptor. When none is to spare the program keeps its large overlay, which is only
        // slower.
        let image = (large && Image::count() < self.max_images)
            .then(|| Image::new(&self.compiler.pool, memory, overlay.code.stack));
        let image_weight = overlay.memory().max(self.image_weight);
        let tables = overlay.code.tables.weight() + size_of_val(&*overlay.table_entries);
        let own = if shared { 0 } else { overlay.code.weight + tables };
        let (weight, snapshot) = match image {
            Some(Ok(image)) => (own + image_weight, overlay.on(image)),
            _ if shared => (overlay.overlay_bytes() + ENTRY_WEIGHT, overlay),
            _ => (overlay.overlay_bytes() + own + image_weight, overlay),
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
