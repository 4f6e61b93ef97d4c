//! Finds what a module's code can change besides its memory and its globals.

use std::collections::BTreeSet;
use wasmparser::{ConstExpr, ElementItems, Operator, Parser, Payload, TableInit};
use wasmtime::Result;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    Data(u32),
    Element(u32),
}

#[derive(Default)]
pub struct Survey {
    pub start: Option<u32>,
    pub globals: u32,
    /// The number of data segments up to the last one that the code names. The rest are left out, because each
    /// costs time in every instance, and Go makes tens of thousands.
    pub data_segments: u32,
    /// The segments that the code can drop.
    pub droppable: BTreeSet<Segment>,
    /// The tables that the code can write to or grow.
    pub mutable_tables: BTreeSet<u32>,
    /// The functions that a table can hold.
    pub referenced_functions: BTreeSet<u32>,
}

impl Survey {
    pub fn of(wasm: &[u8]) -> Result<Self> {
        let mut survey = Self::default();
        for payload in Parser::new(0).parse_all(wasm) {
            survey.read_payload(payload?)?;
        }
        Ok(survey)
    }

    fn read_payload(&mut self, payload: Payload<'_>) -> Result<()> {
        match payload {
            Payload::StartSection { func, .. } => self.start = Some(func),
            Payload::TableSection(section) => {
                for table in section {
                    if let TableInit::Expr(expression) = table?.init {
                        self.read_expression(&expression)?;
                    }
                }
            }
            Payload::GlobalSection(section) => {
                self.globals = section.count();
                for global in section {
                    self.read_expression(&global?.init_expr)?;
                }
            }
            Payload::ElementSection(section) => {
                for element in section {
                    self.read_elements(element?.items)?;
                }
            }
            Payload::CodeSectionEntry(body) => {
                for operator in body.get_operators_reader()? {
                    self.read_operator(&operator?);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn read_elements(&mut self, items: ElementItems<'_>) -> Result<()> {
        match items {
            ElementItems::Functions(functions) => {
                for function in functions {
                    self.referenced_functions.insert(function?);
                }
            }
            ElementItems::Expressions(_, expressions) => {
                for expression in expressions {
                    self.read_expression(&expression?)?;
                }
            }
        }
        Ok(())
    }

    fn read_expression(&mut self, expression: &ConstExpr<'_>) -> Result<()> {
        for operator in expression.get_operators_reader() {
            self.read_operator(&operator?);
        }
        Ok(())
    }

    fn read_operator(&mut self, operator: &Operator<'_>) {
        match *operator {
            Operator::MemoryInit { data_index, .. } => self.keep_data_segment(data_index),
            Operator::DataDrop { data_index } => {
                self.keep_data_segment(data_index);
                self.droppable.insert(Segment::Data(data_index));
            }
            Operator::ElemDrop { elem_index } => {
                self.droppable.insert(Segment::Element(elem_index));
            }
            Operator::TableSet { table }
            | Operator::TableGrow { table }
            | Operator::TableFill { table }
            | Operator::TableInit { table, .. }
            | Operator::TableCopy { dst_table: table, .. } => {
                self.mutable_tables.insert(table);
            }
            Operator::RefFunc { function_index } => {
                self.referenced_functions.insert(function_index);
            }
            _ => {}
        }
    }

    fn keep_data_segment(&mut self, index: u32) {
        self.data_segments = self.data_segments.max(index.saturating_add(1));
    }
}
