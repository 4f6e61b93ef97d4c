//! Machine code, and what form of program it is.

use crate::{
    Fault, Kind, Snapshot,
    disk_cache::{self, Artifact},
    guest::{self, Guest},
    rewrite::{self, ABI_VERSION, ENGINE_CALL, GLOBAL, IMAGE, INITIALIZE, Parts, TURN},
    snapshot::Image,
};
use caxton_wire::abi::STACK_BYTES;
use std::{borrow::Cow, path::PathBuf, sync::Arc};
use wasmtime::{
    ExternType, Linker, Module, ModuleExport, Result, bail,
    component::{Component, InstancePre},
};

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
    /// The bytes of its machine code.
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
        /// What [`crate::precompile`] gave for it, which is trusted. Without it, the program must be in the cache.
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
    pub wasmtime: wasmtime::Engine,
    pub linker: Linker<Guest>,
    pub cache_dir: Option<PathBuf>,
}

impl Compiler {
    /// A program in which nothing has run yet. Only a plugin is compiled here, since the host app chose it.
    pub fn compile(&self, wasm: Wasm<'_>, max_memory: usize, warnings: &mut Vec<String>) -> Result<Snapshot> {
        let (wasm, plugin, machine_code) = match wasm {
            Wasm::Plugin(plugin) => return self.plugin(plugin, None, max_memory, warnings),
            Wasm::Program { wasm, plugin, machine_code } => (wasm, plugin, machine_code),
        };
        let given = || Ok(Cow::from(machine_code.ok_or(Uncompiled)?));
        if wasmparser::Parser::is_component(wasm) {
            let (component, weight) = self.cached::<Component>(wasm, given, warnings)?;
            let form = Form::Component(guest::component::link(&self.wasmtime, &component)?);
            let code = Code { form, module: None, globals: vec![], stack: 0, heavy: true, javy: false, weight };
            return Ok(Snapshot::blank(Arc::new(code), Image::new(&self.wasmtime, &[], 0)?));
        }
        match imported_plugin(wasm) {
            Some(name) if plugin.is_empty() => Err(wrong_plugin(name)),
            Some(_) => self.plugin(plugin, Some(self.cached(wasm, given, warnings)?), max_memory, warnings),
            // That it has machine code shows that it is valid.
            None => self.core(self.cached(wasm, given, warnings)?, &rewrite::split(wasm, max_memory)?, None, false),
        }
    }

    fn cached<'a, A: Artifact>(
        &self,
        wasm: &[u8],
        make: impl FnOnce() -> Result<Cow<'a, [u8]>>,
        warnings: &mut Vec<String>,
    ) -> Result<(A, usize)> {
        disk_cache::get(&self.wasmtime, wasm, self.cache_dir.as_deref(), make, warnings)
    }

    fn plugin(
        &self,
        wasm: &[u8],
        linked: Option<(Module, usize)>,
        max_memory: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Snapshot> {
        let parts = rewrite::split(wasm, max_memory.saturating_add(STACK_BYTES))?;
        let make = || Ok(self.wasmtime.precompile_module(&parts.code)?.into());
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
        let heavy = parts.heavy || linked.is_some();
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
        let image = Image::new(&self.wasmtime, &parts.memory, stack)?;
        let code = Code { form, module: Some(module), globals, stack, heavy, javy: parts.javy, weight };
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
