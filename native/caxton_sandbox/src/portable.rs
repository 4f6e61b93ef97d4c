//! Kept globals as bytes, for another node that runs the same code. An overlay will not do, since the image
//! under it differs from node to node.
//!
//! The bytes are the number of globals, each global as its type and 16 bytes, and then the whole memory.

use crate::{
    Caps, Engine, ProgramId, Snapshot,
    guest::Guest,
    instance::{Instance, finish_now},
    rewrite::PAGE,
};
use wasmtime::{Result, Val, bail, ensure, format_err};

const GLOBAL: usize = 17;

impl Engine {
    pub fn export(&self, kept: &Snapshot) -> Result<Vec<u8>> {
        let mut bytes = Vec::from((kept.globals.len() as u32).to_le_bytes());
        for global in &kept.globals {
            let (kind, bits) = match *global {
                Val::I32(value) => (0, value as u128),
                Val::I64(value) => (1, value as u128),
                Val::F32(bits) => (2, bits.into()),
                Val::F64(bits) => (3, bits.into()),
                Val::V128(value) => (4, value.as_u128()),
                _ => bail!("a global holds a reference"),
            };
            bytes.push(kind);
            bytes.extend(bits.to_le_bytes());
        }
        let instance = finish_now(Instance::new(&self.compiler, kept, Guest::idle(Caps::UNLIMITED)))?;
        bytes.extend_from_slice(instance.memory());
        Ok(bytes)
    }

    pub fn import(&self, program: &ProgramId, bytes: &[u8]) -> Result<Snapshot> {
        let start = self.program(program).ok_or_else(|| format_err!("the program is not loaded"))?.snapshot();
        let parts = bytes
            .split_first_chunk()
            .and_then(|(count, rest)| rest.split_at_checked(u32::from_le_bytes(*count) as usize * GLOBAL));
        let (globals, memory) = parts.ok_or_else(|| format_err!("the globals are cut short"))?;
        ensure!(memory.len().is_multiple_of(PAGE) && memory.len() >= start.size, "the memory does not fit the program");

        let mut kept = finish_now(Instance::with_fresh_memory(&self.compiler, &start.image, |fresh| {
            start.overlay(fresh, memory)
        }))?;
        kept.globals = globals
            .as_chunks::<GLOBAL>()
            .0
            .iter()
            .map(|&[kind, bits @ ..]| global(kind, u128::from_le_bytes(bits)))
            .collect();
        Ok(kept)
    }
}

fn global(kind: u8, bits: u128) -> Val {
    match kind {
        0 => Val::I32(bits as i32),
        1 => Val::I64(bits as i64),
        2 => Val::F32(bits as u32),
        3 => Val::F64(bits as u64),
        _ => Val::V128(bits.into()),
    }
}
