//! Reads what the host needs from a module besides its code. This skips the instructions, so it is quick enough to do
//! each time that machine code is loaded from the disk cache.

use super::PAGE;
use crate::Fault;
use caxton_wire::abi::LIBRARY_SECTION;
use wasmparser::{Data, DataKind, MemoryType, Operator, Parser, Payload, TypeRef};
use wasmtime::{Result, bail, format_err};

/// A larger element section takes too long to set up on a normal scheduler. A larger function may run too long between
/// checks of the fuel.
const LIGHT_SECTION: usize = 256 << 10;

#[derive(Default)]
pub struct Parts {
    /// The memory as it is before anything has run.
    pub memory: Vec<u8>,
    /// Whether the size of a section makes its calls heavy. See also [`super::HEAVY`].
    pub heavy: bool,
    /// Whether Javy made it, or it is a plugin of Javy's.
    pub javy: bool,
    /// The name under which dynamic modules import a plugin.
    pub namespace: Option<String>,
    /// The contents of [`LIBRARY_SECTION`].
    pub library: Vec<u8>,
}

impl Parts {
    /// Reads `wasm`, which must be valid. A module whose code cannot be split from its memory is refused.
    pub fn of(wasm: &[u8], max_memory: usize) -> Result<Self> {
        let mut parts = Self::default();
        for payload in Parser::new(0).parse_all(wasm) {
            parts.read_payload(payload?, max_memory)?;
        }
        Ok(parts)
    }

    fn read_payload(&mut self, payload: Payload<'_>, max_memory: usize) -> Result<()> {
        match payload {
            Payload::ImportSection(section) => {
                self.heavy |= section.count() > 128;
                for import in section.into_imports() {
                    let import = import?;
                    if !matches!(import.ty, TypeRef::Func(_)) {
                        bail!("it imports {:?} from {:?}, which the host does not offer", import.name, import.module);
                    }
                }
            }
            Payload::MemorySection(section) => {
                let memories = section.into_iter().collect::<Result<Vec<_>, _>>()?;
                let [MemoryType { memory64: false, initial, .. }] = memories[..] else {
                    bail!("it must have one memory, of 32 bits")
                };
                if initial as usize * PAGE > max_memory {
                    return Err(Fault::oom(max_memory).into());
                }
                self.memory = vec![0; initial as usize * PAGE];
            }
            Payload::GlobalSection(section) => self.heavy |= section.count() > 256,
            Payload::ElementSection(section) => self.heavy |= section.range().len() > LIGHT_SECTION,
            Payload::CodeSectionEntry(body) => self.heavy |= body.range().len() > LIGHT_SECTION,
            Payload::DataSection(section) => {
                for segment in section {
                    self.apply_segment(&segment?)?;
                }
            }
            Payload::CustomSection(section) => {
                self.javy |= ["import_namespace", "javy_source"].contains(&section.name())
                    || (section.name() == "producers" && section.data().windows(4).any(|word| word == b"Javy"));
                if section.name() == "import_namespace" {
                    self.namespace = Some(String::from_utf8_lossy(section.data()).into());
                } else if section.name() == LIBRARY_SECTION {
                    self.library = section.data().to_vec();
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Copies a segment into the memory, if it is an active one.
    fn apply_segment(&mut self, segment: &Data<'_>) -> Result<()> {
        let DataKind::Active { offset_expr, .. } = &segment.kind else { return Ok(()) };
        let mut offset = offset_expr.get_operators_reader();
        let (Operator::I32Const { value }, Operator::End) = (offset.read()?, offset.read()?) else {
            bail!("it has a data segment with no fixed address")
        };
        let start = value as u32 as usize;
        let target = self.memory.get_mut(start..start + segment.data.len());
        target.ok_or_else(|| format_err!("it has data outside its memory"))?.copy_from_slice(segment.data);
        Ok(())
    }
}
