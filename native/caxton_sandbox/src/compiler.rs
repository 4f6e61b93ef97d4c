//! Turns WebAssembly into [`Code`], and into the snapshot that its start-up begins from.

use crate::{
    Snapshot,
    code::{Code, Core, Form},
    config::{self, MAX_TABLE, MAX_TABLES},
    disk_cache,
    guest::{self, Guest},
    memory::{Image, Pool, Reset},
    rewrite::{self, ABI_VERSION, ENGINE_CALL, GLOBAL, HEAVY, INITIALIZE, MEMORY, Parts, TURN},
    tables::Tables,
};
use caxton_wire::abi::STACK_BYTES;
use once_cell::sync::OnceCell;
use std::{borrow::Cow, path::PathBuf, sync::Arc};
use wasmtime::{ExternType, Linker, Module, Result, bail, component::Component};

/// The WebAssembly to compile.
#[derive(Clone, Copy)]
pub enum Wasm<'a> {
    Plugin(&'a [u8]),
    /// The plugin, which may be empty, is used only if the program imports one.
    Program {
        wasm: &'a [u8],
        plugin: &'a [u8],
        /// The output of [`crate::precompile`], which is trusted. If this is `None`, the program must be in the disk
        /// cache.
        machine_code: Option<&'a [u8]>,
    },
}

#[derive(Debug)]
pub struct Uncompiled;

impl std::fmt::Display for Uncompiled {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("it has no machine code yet")
    }
}

impl std::error::Error for Uncompiled {}

pub struct Compiler {
    modules: wasmtime::Engine,
    /// It reserves a pool of its own, so it is made when the first component is loaded.
    components: OnceCell<wasmtime::Engine>,
    linker: Linker<Guest>,
    cache_dir: Option<PathBuf>,
    roomy: bool,
    slots: u32,
    pub pool: Arc<Pool>,
}

impl Compiler {
    /// With `roomy`, each of the `slots` memories reserves 4 GiB of address space.
    pub fn new(slots: u32, roomy: bool, reset: Reset, cache_dir: Option<PathBuf>) -> Result<Self> {
        let modules = config::for_modules(roomy)?;
        let (linker, pool) = (guest::linker(&modules)?, Arc::new(Pool::new(slots as usize, roomy, reset)));
        Ok(Self { modules, components: OnceCell::new(), linker, cache_dir, roomy, slots, pool })
    }

    /// Returns a snapshot in which nothing has run yet. Only a plugin is compiled in this process, because the host app
    /// chose it. A guest's program arrives as machine code.
    pub fn compile(&self, wasm: Wasm<'_>, max_memory: usize, warnings: &mut Vec<String>) -> Result<Snapshot> {
        let (wasm, plugin, machine_code) = match wasm {
            Wasm::Plugin(plugin) => return self.plugin(plugin, None, max_memory, warnings),
            Wasm::Program { wasm, plugin, machine_code } => (wasm, plugin, machine_code),
        };
        let given = || Ok(Cow::from(machine_code.ok_or(Uncompiled)?));
        if wasmparser::Parser::is_component(wasm) {
            let wasmtime = self.components.get_or_try_init(|| config::for_components(self.roomy, self.slots))?;
            let (component, weight) =
                disk_cache::get::<Component>(wasmtime, wasm, self.cache_dir.as_deref(), given, warnings)?;
            let form = Form::Component(guest::component::link(wasmtime, &component)?);
            let code = Code {
                form,
                wasmtime: wasmtime.clone(),
                core: None,
                globals: vec![],
                tables: Tables::default(),
                stack: 0,
                heavy: true,
                javy: false,
                library: None,
                weight,
            };
            return Ok(Snapshot::blank(Arc::new(code), Image::new(&self.pool, &[], 0)?));
        }
        match imported_plugin(wasm) {
            Some(name) if plugin.is_empty() => Err(wrong_plugin(name)),
            Some(_) => self.plugin(plugin, Some(self.cached(wasm, given, warnings)?), max_memory, warnings),
            // `Parts::of` needs a valid module, and only a valid module has machine code.
            None => self.core(self.cached(wasm, given, warnings)?, &Parts::of(wasm, max_memory)?, None, false),
        }
    }

    fn cached<'a>(
        &self,
        wasm: &[u8],
        make: impl FnOnce() -> Result<Cow<'a, [u8]>>,
        warnings: &mut Vec<String>,
    ) -> Result<(Module, usize)> {
        disk_cache::get(&self.modules, wasm, self.cache_dir.as_deref(), make, warnings)
    }

    fn plugin(
        &self,
        wasm: &[u8],
        linked: Option<(Module, usize)>,
        max_memory: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Snapshot> {
        let parts = Parts::of(wasm, max_memory.saturating_add(STACK_BYTES))?;
        let make = || Ok(self.modules.precompile_module(&rewrite::code(wasm)?)?.into());
        let (module, weight) = self.cached(wasm, make, warnings)?;
        let (linked, more) = linked.unzip();
        self.core((module, weight + more.unwrap_or(0)), &parts, linked, true)
    }

    fn core(
        &self,
        (module, weight): (Module, usize),
        parts: &Parts,
        linked: Option<Module>,
        plugin: bool,
    ) -> Result<Snapshot> {
        let heavy = parts.heavy || module.get_export(HEAVY).is_some() || linked.is_some();
        if let Some(import) = module.imports().find(|import| !guest::offers(import.module(), import.name())) {
            bail!("it imports {:?} from {:?}, which the host does not offer", import.name(), import.module());
        }
        let needs = module.resources_required();
        if needs.num_tables > MAX_TABLES || needs.max_initial_table_size > Some(MAX_TABLE as u64) {
            bail!("it may have {MAX_TABLES} tables of {MAX_TABLE} elements each, and no more");
        }
        let need = |names: &[&str]| match names.iter().find(|name| module.get_export(name).is_none()) {
            Some(name) => bail!("it lacks the export {name:?}"),
            None => Ok(()),
        };
        let form = match (plugin, linked, module.get_export_index(ENGINE_CALL)) {
            (true, Some(linked), _) => Form::Linked(check_linked(linked, parts.namespace.as_deref())?),
            (true, None, Some(call)) => Form::Engine(call),
            (true, None, None) => {
                need(&[INITIALIZE, "compile-src", "invoke", "cabi_realloc"]).map(|()| Form::Plugin)?
            }
            _ if module.get_export("_start").is_some() && module.get_export(TURN).is_none() => Form::Command,
            _ if module.get_export(ABI_VERSION).or(module.get_export(TURN)).is_some() => {
                need(&[ABI_VERSION, TURN])?;
                Form::Agent(module.get_export_index(TURN).expect("it has the export"))
            }
            _ => bail!("it lacks the export \"_start\" of a WASI command, and {TURN:?} of an agent"),
        };
        let globals = module
            .exports()
            .filter(|export| export.name().starts_with(GLOBAL) && matches!(export.ty(), ExternType::Global(_)));
        let globals = globals.filter_map(|export| module.get_export_index(export.name())).collect();
        let stack = if matches!(form, Form::Engine(_)) { STACK_BYTES } else { 0 };
        let image = Image::new(&self.pool, &parts.memory, stack)?;
        let tables = Tables::of(&module);
        let memory = module.get_export_index(MEMORY).expect("a module with other exports has this one too");
        let (wasmtime, core) =
            (self.modules.clone(), Some(Core { ready: self.linker.instantiate_pre(&module)?, memory }));
        let library = matches!(form, Form::Engine(_)).then(|| parts.library.as_slice().into());
        let code = Code { form, wasmtime, core, globals, tables, stack, heavy, javy: parts.javy, library, weight };
        Ok(Snapshot::blank(Arc::new(code), image))
    }
}

fn check_linked(module: Module, namespace: Option<&str>) -> Result<Module> {
    if let Some(import) = module.imports().find(|import| Some(import.module()) != namespace) {
        return Err(wrong_plugin(import.module()));
    }
    let own = module.resources_required();
    if module.get_export("_start").is_none() || own.num_memories + own.num_tables > 0 {
        bail!("it must export \"_start\", and have no memory or table of its own");
    }
    Ok(module)
}

pub fn imported_plugin(wasm: &[u8]) -> Option<&str> {
    wasmparser::Parser::new(0).parse_all(wasm).map_while(Result::ok).find_map(|payload| {
        let wasmparser::Payload::ImportSection(section) = payload else { return None };
        section
            .into_imports()
            .map_while(Result::ok)
            .find(|import| ["invoke", "eval_bytecode"].contains(&import.name))
            .map(|import| import.module)
    })
}

fn wrong_plugin(name: &str) -> wasmtime::Error {
    wasmtime::format_err!("it imports the Javy plugin {name:?}; give that plugin as :plugin")
}

#[cfg(test)]
mod tests {
    use super::*;
    use wasm_encoder::{
        CodeSection, DataCountSection, DataSection, ExportKind, ExportSection, Function, FunctionSection, TypeSection,
    };

    /// A command with 300 data segments, which drops one of them.
    fn command_that_drops(segment: u32) -> Vec<u8> {
        let mut types = TypeSection::new();
        types.ty().function([], []);
        let mut start = Function::new([]);
        start.instructions().data_drop(segment).end();
        let mut data = DataSection::new();
        for _ in 0..300 {
            data.passive([1]);
        }
        let mut module = wasm_encoder::Module::new();
        module
            .section(&types)
            .section(FunctionSection::new().function(0))
            .section(ExportSection::new().export("_start", ExportKind::Func, 0))
            .section(&DataCountSection { count: data.len() })
            .section(CodeSection::new().function(&start))
            .section(&data);
        module.finish()
    }

    #[test]
    fn the_machine_code_tells_whether_its_segments_make_it_heavy() -> Result<()> {
        let compiler = Compiler::new(1, false, Reset::Compare, None)?;
        for (segment, heavy) in [(0, false), (299, true)] {
            let wasm = command_that_drops(segment);
            let machine_code = compiler.modules.precompile_module(&rewrite::code(&wasm)?)?;
            let program = Wasm::Program { wasm: &wasm, plugin: &[], machine_code: Some(&machine_code) };
            assert_eq!(compiler.compile(program, usize::MAX, &mut Vec::new())?.code.heavy, heavy);
        }
        Ok(())
    }
}
