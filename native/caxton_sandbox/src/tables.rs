//! Saves and restores the entries of a module's tables.
//!
//! A function reference is valid only in its own instance. So a snapshot holds a function as its position among the
//! functions that the rewritten module exports.

use crate::{
    fault::refusal,
    guest::{Guest, pause},
    rewrite::{FUNCTION, TABLE},
};
use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};
use wasmtime::{Extern, Func, Instance, Module, ModuleExport, Ref, Result, Store, Table, format_err};

/// Reading and writing entries uses no fuel, so the host yields after this many.
const ENTRIES_BETWEEN_YIELDS: usize = 512;

/// One entry of a table. `table` and `function` are positions in [`Tables`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub table: u32,
    pub index: u32,
    pub function: Option<u32>,
}

/// The tables that a module's code can change, and the functions that they can hold. Most modules have none.
#[derive(Default)]
pub struct Tables {
    tables: Vec<ModuleExport>,
    functions: Vec<ModuleExport>,
    /// The entries of a fresh instance. They are read once, when the program is loaded.
    pub initial: OnceLock<Vec<Entry>>,
}

impl Tables {
    pub fn of(module: &Module) -> Self {
        let exports = |prefix: &str| {
            let named = module.exports().filter(|export| export.name().starts_with(prefix));
            named.filter_map(|export| module.get_export_index(export.name())).collect()
        };
        Self { tables: exports(TABLE), functions: exports(FUNCTION), initial: OnceLock::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// The bytes that the initial entries take.
    pub fn weight(&self) -> usize {
        self.initial.get().map_or(0, |entries| size_of_val(&**entries))
    }

    /// Returns every entry, ordered by table and index.
    pub async fn read(&self, store: &mut Store<Guest>, instance: Instance) -> Result<Vec<Entry>> {
        let mut positions = HashMap::new();
        for position in 0..self.functions.len() as u32 {
            positions.insert(self.function(store, instance, position)?.to_raw(&mut *store).addr(), position);
            yield_at_intervals(position as usize).await;
        }
        let unknown = || refusal(&format_err!("a table holds a reference that a snapshot cannot keep"));
        let mut entries = Vec::new();
        for position in 0..self.tables.len() as u32 {
            let table = self.table(store, instance, position)?;
            for index in 0..table.size(&*store) as u32 {
                let function = match table.get(&mut *store, index.into()) {
                    Some(Ref::Func(None)) => None,
                    Some(Ref::Func(Some(function))) => {
                        Some(*positions.get(&function.to_raw(&mut *store).addr()).ok_or_else(unknown)?)
                    }
                    _ => return Err(unknown().into()),
                };
                yield_at_intervals(entries.len()).await;
                entries.push(Entry { table: position, index, function });
            }
        }
        Ok(entries)
    }

    /// Writes what [`changes`] returned into a fresh instance. An entry just past the end of its table grows the table.
    pub async fn write(&self, store: &mut Store<Guest>, instance: Instance, entries: &[Entry]) -> Result<()> {
        for (count, entry) in entries.iter().enumerate() {
            let table = self.table(store, instance, entry.table)?;
            let function = entry.function.map(|position| self.function(store, instance, position)).transpose()?;
            if u64::from(entry.index) == table.size(&*store) {
                table.grow(&mut *store, 1, Ref::Func(function))?;
            } else {
                table.set(&mut *store, entry.index.into(), Ref::Func(function))?;
            }
            yield_at_intervals(count).await;
        }
        Ok(())
    }

    fn table(&self, store: &mut Store<Guest>, instance: Instance, position: u32) -> Result<Table> {
        let export = self.tables.get(position as usize).and_then(|export| instance.get_module_export(store, export));
        export.and_then(Extern::into_table).ok_or_else(|| format_err!("a table is missing"))
    }

    fn function(&self, store: &mut Store<Guest>, instance: Instance, position: u32) -> Result<Func> {
        let export = self.functions.get(position as usize).and_then(|export| instance.get_module_export(store, export));
        export.and_then(Extern::into_func).ok_or_else(|| format_err!("a function is missing"))
    }
}

/// Returns the entries of `current` that `fresh` lacks. Both come from [`Tables::read`].
pub fn changes(fresh: &[Entry], current: Vec<Entry>) -> Arc<[Entry]> {
    // A table never shrinks, so `current` has every position of `fresh`, in the same order.
    let mut fresh = fresh.iter().peekable();
    let changed =
        |entry: &Entry| fresh.next_if(|old| (old.table, old.index) == (entry.table, entry.index)) != Some(entry);
    current.into_iter().filter(changed).collect()
}

async fn yield_at_intervals(index: usize) {
    if (index + 1).is_multiple_of(ENTRIES_BETWEEN_YIELDS) {
        pause().await;
    }
}
