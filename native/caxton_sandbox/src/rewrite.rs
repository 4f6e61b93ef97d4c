//! Parts the engine's code from its memory. The code, compiled once, imports a
//! memory, and an image is a module with no code that defines one.

use caxton_wire::abi::STACK_BYTES;
use wasm_encoder::{
    ConstExpr, DataSection, ExportKind, ExportSection, ImportSection, MemorySection, MemoryType, Module, RawSection,
    reencode::{Reencode, RoundtripReencoder},
};
use wasmparser::{DataKind, Operator, Parser, Payload};
use wasmtime::{Result, bail, format_err};

pub const PAGE: usize = 1 << 16;
pub const MEMORY: &str = "memory";
pub const INITIALIZE: &str = "initialize-runtime";
pub const CALL: &str = "caxton_call";
pub const STACK_POINTER: &str = "stack_pointer";

pub struct Parts {
    /// A module whose last import is its memory.
    pub code: Vec<u8>,
    /// The memory as it is before anything has run.
    pub memory: Vec<u8>,
}

pub fn split(engine: &[u8]) -> Result<Parts> {
    let (mut code, mut memory) = (Module::new(), Vec::new());
    for payload in Parser::new(0).parse_all(engine) {
        match payload? {
            Payload::ImportSection(section) => {
                let mut imports = ImportSection::new();
                RoundtripReencoder.parse_import_section(&mut imports, section)?;
                code.section(imports.import("image", MEMORY, memory_type(0)));
            }
            Payload::MemorySection(section) => {
                let declared = section.into_iter().next().ok_or_else(|| format_err!("the engine has no memory"))?;
                memory.resize(usize::try_from(declared?.initial)? * PAGE, 0);
            }
            Payload::ExportSection(section) => {
                let mut exports = ExportSection::new();
                for export in section {
                    let export = export?;
                    if [INITIALIZE, CALL].contains(&export.name) {
                        exports.export(export.name, ExportKind::Func, export.index);
                    }
                }
                // The linker makes the stack pointer the first global.
                code.section(exports.export(STACK_POINTER, ExportKind::Global, 0));
            }
            Payload::DataSection(section) => {
                for segment in section {
                    write_segment(&mut memory, &segment?)?;
                }
            }
            Payload::DataCountSection { .. } => {}
            other => {
                if let Some((id, range)) = other.as_section() {
                    code.section(&RawSection { id, data: &engine[range] });
                }
            }
        }
    }
    Ok(Parts { code: code.finish(), memory })
}

fn write_segment(memory: &mut [u8], segment: &wasmparser::Data<'_>) -> Result<()> {
    let DataKind::Active { offset_expr, .. } = &segment.kind else { bail!("the engine has a passive data segment") };
    let Operator::I32Const { value } = offset_expr.get_operators_reader().read()? else {
        bail!("the engine has a data segment with no fixed address")
    };
    let start = usize::try_from(value)?;
    match memory.get_mut(start..start + segment.data.len()) {
        Some(target) if start >= STACK_BYTES => target.copy_from_slice(segment.data),
        _ => bail!("the engine's data does not lie above its stack"),
    }
    Ok(())
}

/// A module that exports `memory`, without its stack, which is dead between calls.
pub fn image(memory: &[u8]) -> Result<Vec<u8>> {
    const STEP: usize = 4096;
    let used = memory[STACK_BYTES..].chunks(STEP).rposition(|chunk| chunk != [0; STEP]);
    let used = STACK_BYTES + used.map_or(0, |last| (last + 1) * STEP);
    let data = memory[STACK_BYTES..used].iter().copied();
    let mut module = Module::new();
    module
        .section(MemorySection::new().memory(memory_type((memory.len() / PAGE) as u64)))
        .section(ExportSection::new().export(MEMORY, ExportKind::Memory, 0))
        .section(DataSection::new().active(0, &ConstExpr::i32_const(i32::try_from(STACK_BYTES)?), data));
    Ok(module.finish())
}

fn memory_type(minimum: u64) -> MemoryType {
    MemoryType { minimum, maximum: None, memory64: false, shared: false, page_size_log2: None }
}
