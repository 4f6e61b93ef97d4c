//! Machine code, and what form of program it is.

use crate::{guest::Guest, tables::Tables};
use std::sync::Arc;
use wasmtime::{InstancePre, Module, ModuleExport, component};

pub enum Form {
    /// Our JavaScript engine, perhaps with extensions.
    Engine(ModuleExport),
    /// Any other Javy plugin.
    Plugin,
    /// A plugin, with a dynamic module of Javy's that imports it.
    Linked(Module),
    Command,
    Agent(ModuleExport),
    Component(component::InstancePre<Guest>),
}

impl Form {
    /// Whether the program reads its input from stdin and writes its output to stdout, even as an agent.
    pub fn is_command(&self) -> bool {
        matches!(self, Self::Command | Self::Plugin | Self::Linked(_))
    }
}

/// A core module, with its imports resolved.
pub struct Core {
    pub ready: InstancePre<Guest>,
    pub memory: ModuleExport,
}

pub struct Code {
    pub form: Form,
    /// The engine that the code was loaded into.
    pub wasmtime: wasmtime::Engine,
    /// `None` for a component.
    pub core: Option<Core>,
    /// The module's mutable globals. Linkers put the stack pointer first.
    pub globals: Vec<ModuleExport>,
    pub tables: Tables,
    /// The bytes at the bottom of memory that are known to be stack.
    pub stack: usize,
    /// Whether its calls must run on the slow lane from the start.
    pub heavy: bool,
    /// Whether Javy made it, or it is a Javy plugin.
    pub javy: bool,
    /// The JavaScript that our engine loads on demand. Any other code has none.
    pub library: Option<Arc<[u8]>>,
    /// The size of its machine code, in bytes.
    pub weight: usize,
}
