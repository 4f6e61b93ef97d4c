//! Serializes kept globals for another node that runs the same code. The whole memory is sent, because the image under
//! an overlay differs from node to node.
//!
//! The bytes are a count of records, the records, and then the whole memory. A record is a kind and 16 bytes. It
//! holds a global or a changed table entry.

use crate::{Engine, ProgramId, Snapshot, rewrite::PAGE, tables::Entry};
use wasmtime::{Result, Val, bail, ensure, format_err};

const RECORD: usize = 17;
/// The kinds below this one are the types of globals.
const TABLE_ENTRY: u8 = 5;

impl Engine {
    pub fn export(&self, kept: &Snapshot) -> Result<Vec<u8>> {
        let mut bytes = Vec::from(u32::try_from(kept.globals.len() + kept.table_entries.len())?.to_le_bytes());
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
        for entry in kept.table_entries.iter() {
            bytes.push(TABLE_ENTRY);
            let words = [entry.table, entry.index, entry.function.is_some().into(), entry.function.unwrap_or(0)];
            bytes.extend(words.map(u32::to_le_bytes).as_flattened());
        }
        bytes.extend_from_slice(kept.lease()?.bytes());
        Ok(bytes)
    }

    pub fn import(&self, program: &ProgramId, bytes: &[u8]) -> Result<Snapshot> {
        let start = self.program(program).ok_or_else(|| format_err!("the program is not loaded"))?.snapshot();
        let parts = bytes
            .split_first_chunk()
            .and_then(|(count, rest)| rest.split_at_checked(u32::from_le_bytes(*count) as usize * RECORD));
        let (records, memory) = parts.ok_or_else(|| format_err!("the globals are cut short"))?;
        ensure!(memory.len().is_multiple_of(PAGE) && memory.len() >= start.size, "the memory does not fit the program");

        let mut kept = start.overlay(memory);
        let (mut globals, mut table_entries) = (Vec::new(), Vec::new());
        for &[kind, bits @ ..] in records.as_chunks::<RECORD>().0 {
            match kind {
                TABLE_ENTRY => table_entries.push(table_entry(u128::from_le_bytes(bits))),
                _ => globals.push(global(kind, u128::from_le_bytes(bits))),
            }
        }
        kept.globals = globals.into();
        kept.table_entries = table_entries.into();
        Ok(kept)
    }
}

fn table_entry(bits: u128) -> Entry {
    let [table, index, has_function, function] = [0, 32, 64, 96].map(|shift| (bits >> shift) as u32);
    Entry { table, index, function: (has_function != 0).then_some(function) }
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
