//! Finds all that is TypeScript's own in a program, and blanks or rewrites it.

use crate::{Fault, edits::Edits, enums, imports::Names};
use oxc_ast::ast::*;
use oxc_ast_visit::{Visit, walk};
use oxc_span::{GetSpan, Span};
use oxc_syntax::scope::ScopeFlags;

const MODIFIERS: [&str; 5] = ["public", "private", "protected", "readonly", "override"];
const MARKS: [&str; 2] = ["?", "!"];

pub fn types<'a>(program: &Program<'a>, edits: &mut Edits<'a>) -> Result<Names<'a>, Fault> {
    let mut eraser = Eraser { edits, names: Names::default(), fault: None };
    eraser.visit_program(program);
    eraser.fault.map_or(Ok(eraser.names), Err)
}

struct Eraser<'e, 'a> {
    edits: &'e mut Edits<'a>,
    names: Names<'a>,
    fault: Option<Fault>,
}

impl<'a> Eraser<'_, 'a> {
    fn refuse(&mut self, span: Span, message: &str) {
        self.fault.get_or_insert_with(|| Fault { offset: span.start, message: message.into() });
    }

    fn blank_after(&mut self, expression: &Expression<'a>, whole: Span) {
        self.visit_expression(expression);
        self.edits.blank(Span::new(expression.span().end, whole.end));
    }

    /// `name` is a member's key or a parameter's pattern. Its `?` or `!` comes before `next`.
    fn blank_around(&mut self, whole: Span, name: Span, next: Option<u32>) {
        self.edits.blank_tokens(whole.start, name.start, &MODIFIERS);
        self.edits.blank_tokens(name.end, next.unwrap_or(whole.end), &MARKS);
    }

    /// A parameter such as `private name` is also a field, which is set as soon as `this` exists.
    fn assign_parameters(&mut self, constructor: &Function<'a>) {
        let Some(body) = &constructor.body else { return };
        let fields = constructor.params.items.iter().filter(|parameter| parameter.has_modifier());
        let names = fields.filter_map(|parameter| parameter.pattern.get_binding_identifier());
        let assignments: String = names.map(|id| format!(";this.{0}={0};", id.name)).collect();
        let calls_super = |statement: &&Statement<'_>| matches!(statement, Statement::ExpressionStatement(it) if it.expression.is_super_call_expression());
        let at = body.statements.iter().find(calls_super).map_or(body.span.start + 1, |call| call.span().end);
        self.edits.insert(at, assignments);
    }
}

impl<'a> Visit<'a> for Eraser<'_, 'a> {
    fn visit_identifier_reference(&mut self, it: &IdentifierReference<'a>) {
        self.names.used.insert(it.name.as_str());
    }

    fn visit_binding_identifier(&mut self, it: &BindingIdentifier<'a>) {
        self.names.declared.insert(it.name.as_str());
    }

    fn visit_import_specifier(&mut self, it: &ImportSpecifier<'a>) {
        if it.import_kind.is_value() {
            self.visit_binding_identifier(&it.local);
        }
    }

    fn visit_export_specifier(&mut self, it: &ExportSpecifier<'a>) {
        if it.export_kind.is_value() {
            walk::walk_export_specifier(self, it);
        }
    }

    fn visit_statement(&mut self, it: &Statement<'a>) {
        if is_type_statement(it) {
            // The semicolon keeps the statements before and after it apart.
            self.edits.replace(it.span(), ";");
        } else {
            walk::walk_statement(self, it);
        }
    }

    fn visit_ts_type_annotation(&mut self, it: &TSTypeAnnotation<'a>) {
        self.edits.blank(it.span);
    }

    fn visit_ts_type_parameter_declaration(&mut self, it: &TSTypeParameterDeclaration<'a>) {
        self.edits.blank(it.span);
    }

    fn visit_ts_type_parameter_instantiation(&mut self, it: &TSTypeParameterInstantiation<'a>) {
        self.edits.blank(it.span);
    }

    fn visit_ts_as_expression(&mut self, it: &TSAsExpression<'a>) {
        self.blank_after(&it.expression, it.span);
    }

    fn visit_ts_satisfies_expression(&mut self, it: &TSSatisfiesExpression<'a>) {
        self.blank_after(&it.expression, it.span);
    }

    fn visit_ts_non_null_expression(&mut self, it: &TSNonNullExpression<'a>) {
        self.blank_after(&it.expression, it.span);
    }

    // Without the parentheses, `() => <Point>{x}` would become a function with a block.
    fn visit_ts_type_assertion(&mut self, it: &TSTypeAssertion<'a>) {
        self.edits.replace(Span::new(it.span.start, it.expression.span().start), "(");
        self.visit_expression(&it.expression);
        self.edits.insert(it.span.end, ")");
    }

    fn visit_variable_declarator(&mut self, it: &VariableDeclarator<'a>) {
        if let Some(annotation) = &it.type_annotation {
            self.edits.blank_tokens(it.id.span().end, annotation.span.start, &MARKS);
        }
        walk::walk_variable_declarator(self, it);
    }

    fn visit_formal_parameter(&mut self, it: &FormalParameter<'a>) {
        let next = it.type_annotation.as_ref().map(|it| it.span).or(it.initializer.as_ref().map(|it| it.span()));
        self.blank_around(it.span, it.pattern.span(), next.map(|span| span.start));
        walk::walk_formal_parameter(self, it);
    }

    fn visit_ts_this_parameter(&mut self, _: &TSThisParameter<'a>) {}

    fn visit_function(&mut self, it: &Function<'a>, flags: ScopeFlags) {
        if let Some(this) = &it.this_param {
            self.edits.blank_item(this.span, it.params.span.end);
        }
        walk::walk_function(self, it, flags);
    }

    // No line may end between the parameters and the arrow, so the parenthesis moves down to the arrow.
    fn visit_arrow_function_expression(&mut self, it: &ArrowFunctionExpression<'a>) {
        let closing = it.params.span.end - 1;
        if let Some(end) = it.return_type.as_ref().map(|it| it.span.end)
            && self.edits.text(Span::new(closing, end)).contains('\n')
        {
            self.edits.blank(Span::sized(closing, 1));
            self.edits.insert(end, ")");
        }
        walk::walk_arrow_function_expression(self, it);
    }

    fn visit_class(&mut self, it: &Class<'a>) {
        if it.r#abstract {
            self.edits.blank_tokens(it.span.start, it.body.span.start, &["abstract"]);
        }
        if let (Some(first), Some(last)) = (it.implements.first(), it.implements.last()) {
            let before = self.edits.text(Span::new(it.span.start, first.span.start));
            let keyword = before.rfind("implements").unwrap_or(before.len());
            self.edits.blank(Span::new(it.span.start + keyword as u32, last.span.end));
        }
        walk::walk_class(self, it);
    }

    fn visit_ts_class_implements(&mut self, _: &TSClassImplements<'a>) {}

    fn visit_class_element(&mut self, it: &ClassElement<'a>) {
        match it {
            _ if is_type_member(it) => return self.edits.replace(it.span(), ";"),
            ClassElement::MethodDefinition(method) => {
                self.blank_around(method.span, method.key.span(), Some(method.value.span.start));
                if method.kind.is_constructor() {
                    self.assign_parameters(&method.value);
                }
            }
            ClassElement::PropertyDefinition(field) => {
                let next = field.type_annotation.as_ref().map(|it| it.span).or(field.value.as_ref().map(GetSpan::span));
                self.blank_around(field.span, field.key.span(), next.map(|span| span.start));
                // Without its type, a field could run into the next line's `[key]` or `*method`.
                if !self.edits.text(field.span).ends_with(';') {
                    self.edits.insert(field.span.end, ";");
                }
            }
            _ => {}
        }
        walk::walk_class_element(self, it);
    }

    fn visit_ts_enum_declaration(&mut self, it: &TSEnumDeclaration<'a>) {
        enums::rewrite(it, self.edits);
        walk::walk_ts_enum_declaration(self, it);
    }

    fn visit_decorator(&mut self, it: &Decorator<'a>) {
        self.refuse(it.span, "decorators are not supported; call the function instead, or compile the source with tsc");
    }

    fn visit_ts_namespace_declaration(&mut self, it: &TSNamespaceDeclaration<'a>) {
        self.refuse(it.span, "a namespace that holds values is not supported; use a plain object");
    }

    fn visit_ts_import_equals_declaration(&mut self, it: &TSImportEqualsDeclaration<'a>) {
        self.refuse(it.span, "`import name =` is not supported; use `import name from`");
    }

    fn visit_ts_export_assignment(&mut self, it: &TSExportAssignment<'a>) {
        self.refuse(it.span, "`export =` is not supported; use `export default`");
    }
}

fn is_type_statement(statement: &Statement<'_>) -> bool {
    match statement {
        Statement::ImportDeclaration(it) => it.import_kind.is_type(),
        Statement::ExportAllDeclaration(it) => it.export_kind.is_type(),
        Statement::ExportNamedDeclaration(it) => it.export_kind.is_type(),
        Statement::ExportFromDeclaration(it) => it.export_kind.is_type(),
        Statement::ExportDeclaration(it) => is_type_declaration(&it.declaration),
        Statement::ExportDefaultDeclaration(it) => match &it.declaration {
            ExportDefaultDeclarationKind::FunctionDeclaration(function) => function.body.is_none(),
            other => matches!(other, ExportDefaultDeclarationKind::TSInterfaceDeclaration(_)),
        },
        Statement::TSNamespaceExportDeclaration(_) => true,
        other => other.as_declaration().is_some_and(is_type_declaration),
    }
}

fn is_type_declaration(declaration: &Declaration<'_>) -> bool {
    match declaration {
        _ if declaration.declare() => true,
        Declaration::FunctionDeclaration(function) => function.body.is_none(),
        Declaration::TSNamespaceDeclaration(namespace) => holds_only_types(namespace),
        other => matches!(other, Declaration::TSTypeAliasDeclaration(_) | Declaration::TSInterfaceDeclaration(_)),
    }
}

fn holds_only_types(namespace: &TSNamespaceDeclaration<'_>) -> bool {
    match &namespace.body {
        TSNamespaceDeclarationBody::TSNamespaceDeclaration(inner) => holds_only_types(inner),
        TSNamespaceDeclarationBody::TSModuleBlock(block) => block.body.iter().all(is_type_statement),
    }
}

fn is_type_member(member: &ClassElement<'_>) -> bool {
    match member {
        ClassElement::MethodDefinition(method) => method.value.body.is_none(),
        ClassElement::PropertyDefinition(field) => field.declare || field.r#type.is_abstract(),
        other => matches!(other, ClassElement::TSIndexSignature(_)),
    }
}
