//! Splits a module's code from its memory. The code is compiled once, with an empty memory that each call replaces by a
//! copy of an image.

mod drop_flags;
mod parts;
mod survey;

pub use parts::Parts;

use drop_flags::DropFlags;
use survey::Survey;
use wasm_encoder::{
    DataCountSection, DataSection, ExportKind, ExportSection, GlobalSection, MemorySection, MemoryType, Module,
    RawSection,
    reencode::{Reencode, RoundtripReencoder},
};
use wasmparser::{BinaryReader, CodeSectionReader, DataKind, ExternalKind, Parser, Payload};
use wasmtime::Result;

pub const PAGE: usize = 1 << 16;
pub const MEMORY: &str = "memory";
/// The start function, which must run once and not for every instance.
pub const START: &str = "caxton:start";
/// The prefixes of the exports through which the host saves and restores globals and tables.
pub const GLOBAL: &str = "caxton:global";
pub const TABLE: &str = "caxton:table";
pub const FUNCTION: &str = "caxton:function";
/// An export that marks code with so many segments that its calls are heavy. Finding that out takes a scan of every
/// instruction, so the answer is kept with the machine code.
pub const HEAVY: &str = "caxton:heavy";
pub const INITIALIZE: &str = "initialize-runtime";
pub const ENGINE_CALL: &str = "caxton_call";
pub const ABI_VERSION: &str = "caxton_abi_version";
pub const TURN: &str = "caxton_turn";
/// The functions that the host may call.
const EXPORTS: [&str; 9] =
    [INITIALIZE, ENGINE_CALL, ABI_VERSION, TURN, "_start", "_initialize", "invoke", "compile-src", "cabi_realloc"];
/// A module with no more exports than this keeps its other functions too. It may be a Javy plugin, whose modules import
/// other names in each version of Javy.
const FEW_EXPORTS: u32 = 64;

/// The source of the rewriting. The disk cache hashes it, because other source may give other machine code.
pub const SOURCE: [&str; 3] =
    [include_str!("rewrite.rs"), include_str!("rewrite/drop_flags.rs"), include_str!("rewrite/survey.rs")];

/// Returns the code of `wasm`, as a module that exports an empty memory. [`Parts::of`] must have accepted `wasm`.
pub fn code(wasm: &[u8]) -> Result<Vec<u8>> {
    let mut code = Module::new();
    let (mut memories, mut globals) = (Some(MemorySection::new()), Some(GlobalSection::new()));
    let survey = Survey::of(wasm)?;
    let flags = DropFlags::new(&survey);
    let segments = survey.data_segments;
    let mut added = added_exports(&survey);
    if segments > 256 || survey.droppable.len() > 256 {
        added.push((HEAVY.to_owned(), ExportKind::Memory, 0));
    }
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        // The memory section comes before the sections 6 to 13, whether or not there was one.
        if payload.as_section().is_some_and(|(id, _)| id > 5)
            && let Some(mut memories) = memories.take()
        {
            let empty = MemoryType { minimum: 0, maximum: None, memory64: false, shared: false, page_size_log2: None };
            code.section(memories.memory(empty));
        }
        // The global section comes before the sections 7 to 12. A module that has no globals may still need flags.
        if payload.as_section().is_some_and(|(id, _)| (7..=12).contains(&id))
            && let Some(mut globals) = globals.take()
        {
            flags.define(&mut globals);
            added.extend(flags.globals().map(|index| (format!("{GLOBAL}{index}"), ExportKind::Global, index)));
            code.section(&globals);
        }
        match payload {
            Payload::GlobalSection(section) => {
                for (global, index) in section.clone().into_iter().zip(0..) {
                    if global?.ty.mutable {
                        added.push((format!("{GLOBAL}{index}"), ExportKind::Global, index));
                    }
                }
                RoundtripReencoder.parse_global_section(globals.get_or_insert_default(), section)?;
            }
            Payload::ExportSection(section) => {
                let (mut exports, few) = (ExportSection::new(), section.count() <= FEW_EXPORTS);
                for export in section {
                    let export = export?;
                    let ours = export.name == MEMORY || export.name.starts_with("caxton:");
                    if export.kind == ExternalKind::Func && (EXPORTS.contains(&export.name) || (few && !ours)) {
                        exports.export(export.name, ExportKind::Func, export.index);
                    }
                }
                for (name, kind, index) in &added {
                    exports.export(name, *kind, *index);
                }
                code.section(&exports);
            }
            Payload::DataSection(section) => {
                // Unused segments before one that is in use are emptied and not removed, so that it keeps its index.
                let mut data = DataSection::new();
                for segment in section {
                    let segment = segment?;
                    // An active segment is in the image already, and the code can read none of it.
                    let left = if matches!(segment.kind, DataKind::Passive) { segment.data } else { &[] };
                    if data.len() < segments {
                        data.passive(left.iter().copied());
                    }
                }
                code.section(&data);
            }
            Payload::DataCountSection { .. } => drop(code.section(&DataCountSection { count: segments })),
            Payload::CustomSection(section) => {
                if section.name() == "name" {
                    copy(&mut code, wasm, &Payload::CustomSection(section));
                }
            }
            Payload::CodeSectionStart { range, .. } if !flags.is_empty() => {
                let functions = CodeSectionReader::new(BinaryReader::new(&wasm[range.clone()], range.start))?;
                code.section(&flags.instrument(wasm, functions)?);
            }
            Payload::MemorySection(_) | Payload::StartSection { .. } | Payload::CodeSectionEntry(_) => {}
            other => copy(&mut code, wasm, &other),
        }
    }
    Ok(code.finish())
}

/// Exports the memory, the start function, and each table that the code can change with the functions that it can hold.
fn added_exports(survey: &Survey) -> Vec<(String, ExportKind, u32)> {
    let mut exports = vec![(MEMORY.to_owned(), ExportKind::Memory, 0)];
    exports.extend(survey.start.map(|index| (START.to_owned(), ExportKind::Func, index)));
    for &index in &survey.mutable_tables {
        exports.push((format!("{TABLE}{index}"), ExportKind::Table, index));
    }
    if !survey.mutable_tables.is_empty() {
        for &index in &survey.referenced_functions {
            exports.push((format!("{FUNCTION}{index}"), ExportKind::Func, index));
        }
    }
    exports
}

fn copy(code: &mut Module, wasm: &[u8], payload: &Payload<'_>) {
    if let Some((id, range)) = payload.as_section() {
        code.section(&RawSection { id, data: &wasm[range] });
    }
}
