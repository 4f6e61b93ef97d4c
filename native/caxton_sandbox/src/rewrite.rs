//! Parts a module's code from its memory. The code, compiled once, imports a
//! memory, and an image is a module with no code that defines one.

use wasm_encoder::{
    ConstExpr, DataCountSection, DataSection, ExportKind, ExportSection, ImportSection, MemorySection, MemoryType,
    Module, RawSection,
    reencode::{Reencode, RoundtripReencoder},
};
use wasmparser::{DataKind, ExternalKind, Operator, Parser, Payload, TypeRef};
use wasmtime::{Result, bail, format_err};

pub const PAGE: usize = 1 << 16;
pub const MEMORY: &str = "memory";
pub const IMAGE: &str = "caxton:image";
/// The start function, which must run once and not for every instance.
pub const START: &str = "caxton:start";
pub const GLOBAL: &str = "caxton:global";
pub const INITIALIZE: &str = "initialize-runtime";
pub const ENGINE_CALL: &str = "caxton_call";
pub const ABI_VERSION: &str = "caxton_abi_version";
pub const TURN: &str = "caxton_turn";
const EXPORTS: [&str; 9] =
    [INITIALIZE, ENGINE_CALL, ABI_VERSION, TURN, "_start", "_initialize", "invoke", "compile-src", "cabi_realloc"];

/// More than this in one section or function takes too long to set up, or to run without a check of the fuel.
const LIGHT_SECTION: usize = 256 << 10;

#[derive(Default)]
pub struct Parts {
    /// A module whose last import is its memory.
    pub code: Vec<u8>,
    /// The memory as it is before anything has run.
    pub memory: Vec<u8>,
    pub heavy: bool,
    /// Whether Javy made it, or it is a plugin of Javy's.
    pub javy: bool,
    /// The name under which dynamic modules import a plugin.
    pub namespace: Option<String>,
}

/// `wasm` is valid.
pub fn split(wasm: &[u8], max_memory: usize) -> Result<Parts> {
    let (mut code, mut parts) = (Module::new(), Parts::default());
    let (mut imports, mut added) = (Some(ImportSection::new()), Vec::new());
    let segments = segments_in_use(wasm)?;
    parts.heavy = segments > 256;
    for payload in Parser::new(0).parse_all(wasm) {
        if let Ok(Payload::StartSection { func, .. }) = payload {
            added.push((START.to_owned(), ExportKind::Func, func));
        }
    }
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        // The import section comes after the types, whether or not there was one.
        if payload.as_section().is_some_and(|(id, _)| id > 2)
            && let Some(mut imports) = imports.take()
        {
            code.section(imports.import(IMAGE, MEMORY, memory_type(0)));
        }
        match payload {
            Payload::ImportSection(section) => {
                for import in section.clone().into_imports() {
                    let import = import?;
                    if !matches!(import.ty, TypeRef::Func(_)) {
                        bail!("it imports {:?} from {:?}, which the host does not offer", import.name, import.module);
                    }
                }
                parts.heavy |= section.count() > 128;
                RoundtripReencoder.parse_import_section(imports.get_or_insert_default(), section)?;
            }
            Payload::MemorySection(section) => {
                let memories = section.into_iter().collect::<Result<Vec<_>, _>>()?;
                let [wasmparser::MemoryType { memory64: false, initial, .. }] = memories[..] else {
                    bail!("it must have one memory, of 32 bits")
                };
                if initial as usize * PAGE > max_memory {
                    return Err(crate::Fault::oom(max_memory).into());
                }
                parts.memory = vec![0; initial as usize * PAGE];
            }
            Payload::GlobalSection(ref section) => {
                parts.heavy |= section.count() > 256;
                for (global, index) in section.clone().into_iter().zip(0..) {
                    if global?.ty.mutable {
                        added.push((format!("{GLOBAL}{index}"), ExportKind::Global, index));
                    }
                }
                copy(&mut code, wasm, &payload);
            }
            Payload::ExportSection(section) => {
                let mut exports = ExportSection::new();
                for export in section {
                    let export = export?;
                    if export.kind == ExternalKind::Func && EXPORTS.contains(&export.name) {
                        exports.export(export.name, ExportKind::Func, export.index);
                    }
                }
                for (name, kind, index) in &added {
                    exports.export(name, *kind, *index);
                }
                code.section(&exports);
            }
            Payload::DataSection(section) => {
                // Those before one that is in use are only emptied, so that it keeps its number.
                let mut data = DataSection::new();
                for segment in section {
                    let left = apply_segment(&mut parts.memory, &segment?)?;
                    if data.len() < segments {
                        data.passive(left.iter().copied());
                    }
                }
                code.section(&data);
            }
            Payload::DataCountSection { .. } => drop(code.section(&DataCountSection { count: segments })),
            Payload::CustomSection(section) => {
                parts.javy |= ["import_namespace", "javy_source"].contains(&section.name())
                    || (section.name() == "producers" && section.data().windows(4).any(|word| word == b"Javy"));
                if section.name() == "import_namespace" {
                    parts.namespace = Some(String::from_utf8_lossy(section.data()).into());
                }
                if section.name() == "name" {
                    copy(&mut code, wasm, &Payload::CustomSection(section));
                }
            }
            Payload::CodeSectionEntry(body) => parts.heavy |= body.range().len() > LIGHT_SECTION,
            Payload::StartSection { .. } => {}
            other => {
                parts.heavy |=
                    matches!(&other, Payload::ElementSection(section) if section.range().len() > LIGHT_SECTION);
                copy(&mut code, wasm, &other);
            }
        }
    }
    Ok(Parts { code: code.finish(), ..parts })
}

/// Up to the last data segment that the code names. Each costs time in every instance, and Go makes tens of thousands.
fn segments_in_use(wasm: &[u8]) -> Result<u32> {
    let (mut nameable, mut count) = (false, 0);
    for payload in Parser::new(0).parse_all(wasm) {
        match payload? {
            Payload::DataCountSection { .. } => nameable = true,
            Payload::CodeSectionEntry(body) if nameable && body.as_bytes().windows(2).any(may_name_segment) => {
                for operator in body.get_operators_reader()? {
                    if let Operator::MemoryInit { data_index, .. } | Operator::DataDrop { data_index } = operator? {
                        count = count.max(data_index.saturating_add(1));
                    }
                }
            }
            _ => {}
        }
    }
    Ok(count)
}

/// How `memory.init` and `data.drop` begin, however their numbers are padded. It spares a boot the parsing.
fn may_name_segment(bytes: &[u8]) -> bool {
    bytes[0] == 0xfc && matches!(bytes[1] & 0x7f, 8 | 9)
}

fn copy(code: &mut Module, wasm: &[u8], payload: &Payload<'_>) {
    if let Some((id, range)) = payload.as_section() {
        code.section(&RawSection { id, data: &wasm[range] });
    }
}

/// Gives what is left of the segment for the code to use.
fn apply_segment<'a>(memory: &mut [u8], segment: &wasmparser::Data<'a>) -> Result<&'a [u8]> {
    let DataKind::Active { offset_expr, .. } = &segment.kind else { return Ok(segment.data) };
    let mut offset = offset_expr.get_operators_reader();
    let (Operator::I32Const { value }, Operator::End) = (offset.read()?, offset.read()?) else {
        bail!("it has a data segment with no fixed address")
    };
    let start = value as u32 as usize;
    let target = memory.get_mut(start..start + segment.data.len());
    target.ok_or_else(|| format_err!("it has data outside its memory"))?.copy_from_slice(segment.data);
    Ok(&[])
}

/// A module that exports `memory`, without its first `stack` bytes, which are dead between calls.
pub fn image(memory: &[u8], stack: usize) -> Result<Vec<u8>> {
    const STEP: usize = 4096;
    let mut pages = memory
        .chunks(STEP)
        .enumerate()
        .skip(stack / STEP)
        .filter(|(_, page)| *page != [0; STEP])
        .map(|(index, _)| index);
    let first = pages.next();
    let used = first.map_or(0..0, |first| first * STEP..(pages.next_back().unwrap_or(first) + 1) * STEP);
    let mut module = Module::new();
    module
        .section(MemorySection::new().memory(memory_type((memory.len() / PAGE) as u64)))
        .section(ExportSection::new().export(MEMORY, ExportKind::Memory, 0))
        .section(DataSection::new().active(0, &ConstExpr::i32_const(used.start as i32), memory[used].iter().copied()));
    Ok(module.finish())
}

fn memory_type(minimum: u64) -> MemoryType {
    MemoryType { minimum, maximum: None, memory64: false, shared: false, page_size_log2: None }
}
