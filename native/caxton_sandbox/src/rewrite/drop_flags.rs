//! Makes a dropped segment stay dropped in the instances that are made from a snapshot.
//!
//! The host can neither see nor drop a segment. So the code sets a global when it drops one, and snapshots keep that
//! global like any other. Before the code reads a segment whose flag is set, it drops the segment again.

use super::survey::{Segment, Survey};
use std::collections::BTreeMap;
use wasm_encoder::{BlockType, CodeSection, ConstExpr, GlobalSection, GlobalType, InstructionSink, ValType};
use wasmparser::{CodeSectionReader, FunctionBody, Operator};
use wasmtime::Result;

/// The index of the global that is each segment's flag.
pub struct DropFlags(BTreeMap<Segment, u32>);

impl DropFlags {
    pub fn new(survey: &Survey) -> Self {
        Self(survey.droppable.iter().copied().zip(survey.globals..).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn globals(&self) -> impl Iterator<Item = u32> {
        self.0.values().copied()
    }

    /// Adds the flags after the module's own globals. They have 64 bits, so that none is taken for a stack pointer.
    pub fn define(&self, globals: &mut GlobalSection) {
        for _ in self.globals() {
            globals
                .global(GlobalType { val_type: ValType::I64, mutable: true, shared: false }, &ConstExpr::i64_const(0));
        }
    }

    pub fn instrument(&self, wasm: &[u8], functions: CodeSectionReader<'_>) -> Result<CodeSection> {
        let mut section = CodeSection::new();
        for body in functions {
            section.raw(&self.instrument_body(wasm, &body?)?);
        }
        Ok(section)
    }

    fn instrument_body(&self, wasm: &[u8], body: &FunctionBody<'_>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut copied = body.range().start;
        for operator in body.get_operators_reader()?.into_iter_with_offsets() {
            let (operator, offset) = operator?;
            bytes.extend_from_slice(&wasm[copied..offset]);
            copied = offset;
            let code = &mut InstructionSink::new(&mut bytes);
            match operator {
                Operator::DataDrop { data_index } => self.set_flag(Segment::Data(data_index), code),
                Operator::ElemDrop { elem_index } => self.set_flag(Segment::Element(elem_index), code),
                Operator::MemoryInit { data_index, .. } => self.drop_if_flagged(Segment::Data(data_index), code),
                Operator::TableInit { elem_index, .. } => self.drop_if_flagged(Segment::Element(elem_index), code),
                _ => {}
            }
        }
        bytes.extend_from_slice(&wasm[copied..body.range().end]);
        Ok(bytes)
    }

    fn set_flag(&self, segment: Segment, code: &mut InstructionSink<'_>) {
        code.i64_const(1).global_set(self.0[&segment]);
    }

    fn drop_if_flagged(&self, segment: Segment, code: &mut InstructionSink<'_>) {
        let Some(&flag) = self.0.get(&segment) else { return };
        code.global_get(flag).i32_wrap_i64().if_(BlockType::Empty);
        match segment {
            Segment::Data(index) => code.data_drop(index),
            Segment::Element(index) => code.elem_drop(index),
        };
        code.end();
    }
}
