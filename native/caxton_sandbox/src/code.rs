//! Machine code, and what form of program it is.

use crate::{
    Fault, Kind, Snapshot, disk_cache,
    guest::{self, Guest},
    rewrite::{self, GLOBAL, IMAGE},
    snapshot::Image,
};
use caxton_wire::abi::STACK_BYTES;
use std::{path::PathBuf, sync::Arc};
use wasmtime::{
    ExternType, Linker, Module, ModuleExport, Result, bail,
    component::{Component, InstancePre},
};

pub const INITIALIZE: &str = "initialize-runtime";
pub const ENGINE_CALL: &str = "caxton_call";
pub const ABI_VERSION: &str = "caxton_abi_version";
pub const TURN: &str = "caxton_turn";
const EXPORTS: [&str; 9] =
    [INITIALIZE, ENGINE_CALL, ABI_VERSION, TURN, "_start", "_initialize", "invoke", "compile-src", "cabi_realloc"];

pub enum Form {
    /// Our JavaScript engine, perhaps with extensions.
    Engine(ModuleExport),
    /// Any other Javy plugin.
    Plugin,
    /// A plugin, with a dynamic module of Javy's that imports it.
    Linked(Module),
    Command,
    Agent(ModuleExport),
    Component(InstancePre<Guest>),
}

pub struct Code {
    pub form: Form,
    /// All but a component have one.
    pub module: Option<Module>,
    /// The mutable ones. Linkers put the stack pointer first.
    pub globals: Vec<ModuleExport>,
    /// The bytes at the bottom of memory that are known to be stack.
    pub stack: usize,
    pub heavy: bool,
    pub javy: bool,
    /// About the bytes of its machine code.
    pub weight: usize,
}

/// What is given to be compiled.
#[derive(Clone, Copy)]
pub enum Wasm<'a> {
    Plugin(&'a [u8]),
    /// The plugin, which may be empty, is used only if the program imports one.
    Program {
        wasm: &'a [u8],
        plugin: &'a [u8],
    },
}

pub struct Compiler {
    pub wasmtime: wasmtime::Engine,
    pub linker: Linker<Guest>,
    pub cache_dir: Option<PathBuf>,
}

impl Compiler {
    /// A program in which nothing has run yet. This has no bound on its time.
    pub fn compile(&self, wasm: Wasm<'_>, max_memory: usize, warnings: &mut Vec<String>) -> Result<Snapshot, Fault> {
        let compiled = match wasm {
            Wasm::Plugin(plugin) => self.core(plugin, None, true, max_memory, warnings),
            Wasm::Program { wasm, .. } if wasmparser::Parser::is_component(wasm) => self.component(wasm, warnings),
            Wasm::Program { wasm, plugin: [] } if let Some(name) = imported_plugin(wasm) => Err(wrong_plugin(name)),
            Wasm::Program { wasm, plugin } if imported_plugin(wasm).is_some() => {
                self.core(plugin, Some(wasm), true, max_memory, warnings)
            }
            Wasm::Program { wasm, .. } => self.core(wasm, None, false, max_memory, warnings),
        };
        compiled.map_err(|error| error.downcast().unwrap_or_else(|error| refusal(&error)))
    }

    fn component(&self, wasm: &[u8], warnings: &mut Vec<String>) -> Result<Snapshot> {
        let component: Component = disk_cache::compile(&self.wasmtime, wasm, self.cache_dir.as_deref(), warnings)?;
        let form = Form::Component(guest::component::link(&self.wasmtime, &component)?);
        let code =
            Code { form, module: None, globals: vec![], stack: 0, heavy: true, javy: false, weight: 3 * wasm.len() };
        Ok(Snapshot::blank(Arc::new(code), Image::new(&self.wasmtime, &[], 0)?))
    }

    fn core(
        &self,
        wasm: &[u8],
        linked: Option<&[u8]>,
        plugin: bool,
        max_memory: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Snapshot> {
        // The host app chose a plugin, and checking ours on every boot would be time lost.
        if !plugin {
            Module::validate(&self.wasmtime, wasm)?;
        }
        let parts = rewrite::split(wasm, max_memory.saturating_add(if plugin { STACK_BYTES } else { 0 }), |name| {
            EXPORTS.contains(&name)
        })?;
        let module: Module = disk_cache::compile(&self.wasmtime, &parts.code, self.cache_dir.as_deref(), warnings)?;
        if let Some(import) =
            module.imports().find(|import| import.module() != IMAGE && !guest::offers(import.module(), import.name()))
        {
            bail!("it imports {:?} from {:?}, which the host does not offer", import.name(), import.module());
        }
        let need = |names: &[&str]| match names.iter().find(|name| module.get_export(name).is_none()) {
            Some(name) => bail!("it lacks the export {name:?}"),
            None => Ok(()),
        };
        let form = match (plugin, linked, module.get_export_index(ENGINE_CALL)) {
            (true, Some(linked), _) => Form::Linked(self.linked(linked, parts.namespace.as_deref())?),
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
        let image = Image::new(&self.wasmtime, &parts.memory, stack)?;
        let code = Code {
            form,
            module: Some(module),
            globals,
            stack,
            heavy: parts.heavy || linked.is_some(),
            javy: parts.javy,
            weight: 3 * wasm.len(),
        };
        Ok(Snapshot::blank(Arc::new(code), image))
    }

    fn linked(&self, wasm: &[u8], namespace: Option<&str>) -> Result<Module> {
        let module = Module::new(&self.wasmtime, wasm)?;
        if let Some(import) = module.imports().find(|import| Some(import.module()) != namespace) {
            return Err(wrong_plugin(import.module()));
        }
        let own = module.resources_required();
        if module.get_export("_start").is_none() || own.num_memories + own.num_tables > 0 {
            bail!("it must export \"_start\", and have no memory or table of its own");
        }
        Ok(module)
    }
}

fn imported_plugin(wasm: &[u8]) -> Option<&str> {
    wasmparser::Parser::new(0).parse_all(wasm).map_while(Result::ok).find_map(|payload| {
        let wasmparser::Payload::ImportSection(section) = payload else { return None };
        section.into_imports().map_while(Result::ok).find(|import| import.name == "invoke").map(|import| import.module)
    })
}

fn wrong_plugin(name: &str) -> wasmtime::Error {
    wasmtime::format_err!("it imports the Javy plugin {name:?}; give that plugin as :plugin")
}

pub fn refusal(error: &wasmtime::Error) -> Fault {
    let why: String = format!("{error:#}").split_whitespace().collect::<Vec<_>>().join(" ").chars().take(600).collect();
    Fault::new(Kind::Syntax, format!("the WebAssembly cannot be loaded: {why}"))
}
