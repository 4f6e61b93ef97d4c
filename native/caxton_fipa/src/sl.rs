//! FIPA SL as JSON data. `Caxton.FIPA.SL` has the table of forms.

mod read;
mod write;

pub use read::read;
pub use write::write;

const TYPE: &str = "@type";
const ARGUMENTS: &str = "@args";
const VARIABLE: &str = "@variable";
const DATE: &str = "@date";

/// SL's own operators, whose arguments get names.
fn operands(symbol: &str) -> Option<&'static [&'static str]> {
    Some(match symbol {
        "action" => &["actor", "action"],
        "done" => &["action", "condition"],
        "result" => &["action", "value"],
        "iota" | "any" | "all" => &["term", "proposition"],
        "=" => &["left", "right"],
        _ => return None,
    })
}
