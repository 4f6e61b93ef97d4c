//! Turns an enum into a function that fills its object. Each member stays on its line.

use crate::edits::Edits;
use oxc_ast::ast::TSEnumDeclaration;
use oxc_span::{GetSpan, Span};
use oxc_syntax::keyword::is_reserved_keyword;

/// `$0` is the object, and `$1` the last member's value. `$2` sets a member, and the name of its number.
const OPENING: &str = r#"=($0=>{let $1=-1,$2=(k,v)=>(typeof v=="number"&&($0[v]=k),$1=$0[k]=v);"#;

pub fn rewrite(declaration: &TSEnumDeclaration<'_>, edits: &mut Edits<'_>) {
    let (name, body) = (declaration.id.name.as_str(), declaration.body.span);
    edits.replace(Span::new(declaration.span.start, body.start + 1), format!("var {name}{OPENING}"));
    let members = &declaration.body.members;
    for (index, member) in members.iter().enumerate() {
        let written = edits.text(member.id.span());
        let quoted = written.starts_with(['"', '\'', '`']);
        let key = if quoted { written.into() } else { format!("\"{written}\"") };
        // A later member may use an earlier one by its bare name.
        let nameable = !quoted && !is_reserved_keyword(written) && written != name;
        let set = if nameable { format!("const {written}=$2({key},") } else { format!("$2({key},") };
        match &member.initializer {
            Some(value) => edits.replace(Span::new(member.span.start, value.span().start), set),
            None => edits.replace(member.span, set + "$1+1"),
        }
        let next = members.get(index + 1).map_or(body.end - 1, |next| next.span.start);
        edits.replace(Span::new(member.span.end, next), ");");
    }
    edits.replace(Span::sized(body.end - 1, 1), format!("return $0}})({name}??={{}});"));
}
