//! Removes the imports and exports that name only types, as the TypeScript compiler does.

use crate::edits::Edits;
use oxc_ast::ast::{ExportSpecifier, ImportDeclaration, ImportDeclarationSpecifier, Program, Statement};
use oxc_span::{GetSpan, Span};
use std::collections::HashSet;

/// Scopes are ignored, so an import is at worst kept without need.
#[derive(Default)]
pub struct Names<'a> {
    /// The variables that the remaining code refers to.
    pub used: HashSet<&'a str>,
    /// The variables that it declares.
    pub declared: HashSet<&'a str>,
}

pub fn erase_unused(program: &Program<'_>, names: &Names<'_>, edits: &mut Edits<'_>) {
    for statement in &program.body {
        match statement {
            Statement::ImportDeclaration(import) if import.import_kind.is_value() => {
                erase_imports(import, names, edits)
            }
            Statement::ExportNamedDeclaration(export) if export.export_kind.is_value() => {
                let is_type = |item: &ExportSpecifier<'_>| {
                    item.export_kind.is_type() || !names.declared.contains(item.local.name().as_str())
                };
                erase_items(&export.specifiers, export.span.end, is_type, edits);
            }
            Statement::ExportFromDeclaration(export) if export.export_kind.is_value() => {
                erase_items(&export.specifiers, export.source.span.start, |item| item.export_kind.is_type(), edits);
            }
            _ => {}
        }
    }
}

fn erase_imports(import: &ImportDeclaration<'_>, names: &Names<'_>, edits: &mut Edits<'_>) {
    let Some(items) = import.specifiers.as_ref().filter(|items| !items.is_empty()) else { return };
    let unused = |item: &ImportDeclarationSpecifier<'_>| !names.used.contains(item.local().name.as_str());
    if items.iter().all(unused) {
        edits.replace(import.span, ";");
    } else {
        // An unused `* as name` can stay, because it cannot fail to link.
        let erasable = |item: &ImportDeclarationSpecifier<'_>| {
            unused(item) && !matches!(item, ImportDeclarationSpecifier::ImportNamespaceSpecifier(_))
        };
        erase_items(items, import.source.span.start, erasable, edits);
    }
}

fn erase_items<T: GetSpan>(items: &[T], end: u32, erase: impl Fn(&T) -> bool, edits: &mut Edits<'_>) {
    for (index, item) in items.iter().enumerate().filter(|(_, item)| erase(item)) {
        let Span { start: next, .. } = items.get(index + 1).map_or(Span::empty(end), GetSpan::span);
        edits.blank_item(item.span(), next);
    }
}
