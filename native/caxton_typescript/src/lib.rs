//! Reads TypeScript from stdin, and writes `J` and the JavaScript, or else `E` and `line:column:message`.
//!
//! Types become spaces, so the code that is left keeps its lines and columns. The host runs this in a sandbox, as it
//! does any guest. Types are not checked.

mod edits;
mod enums;
mod erase;
mod imports;

use edits::Edits;
use oxc_allocator::Allocator;
use oxc_parser::{ParseOptions, Parser};
use oxc_span::SourceType;
use std::io::{self, Write};

/// Why the source cannot be stripped.
pub struct Fault {
    offset: u32,
    message: String,
}

/// The hash of this crate's source, by which CI finds a stale build.
#[unsafe(link_section = "caxton_source_sha256")]
#[used]
static SOURCE_HASH: [u8; 64] =
    *env!("CAXTON_SOURCE_SHA256").as_bytes().first_chunk().expect("scripts/build-engine sets the hash");

/// It is a library with this export, because Debian's toolchain does not link the start-up code of a command.
#[unsafe(export_name = "_start")]
extern "C" fn start() {
    answer().expect("the host gives UTF-8 and takes the output");
}

fn answer() -> io::Result<()> {
    let source = io::read_to_string(io::stdin())?;
    let reply = match strip(&source) {
        Ok(javascript) => format!("J{javascript}"),
        Err(Fault { offset, message }) => {
            let before = &source[..source.floor_char_boundary(offset as usize)];
            let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
            format!("E{}:{column}:{message}", before.matches('\n').count() + 1)
        }
    };
    io::stdout().write_all(reply.as_bytes())?;
    io::stdout().flush()
}

fn strip(source: &str) -> Result<String, Fault> {
    let allocator = Allocator::default();
    // A snippet may return at its top level. In a module, the engine refuses that.
    let options = ParseOptions { allow_return_outside_function: true, ..ParseOptions::default() };
    let parsed = Parser::new(&allocator, source, SourceType::ts().with_module(true)).with_options(options).parse();
    if let Some(error) = parsed.diagnostics.errors().next() {
        let offset = error.labels.iter().map(|label| label.offset()).max().unwrap_or_default();
        return Err(Fault { offset, message: error.message.to_string() });
    }
    let mut edits = Edits::new(source);
    let names = erase::types(&parsed.program, &mut edits)?;
    imports::erase_unused(&parsed.program, &names, &mut edits);
    Ok(edits.apply())
}
