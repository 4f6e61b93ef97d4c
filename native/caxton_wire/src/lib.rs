//! What the host and the JavaScript engine agree on: the numbers of their
//! interface, and the encoding of values.
//!
//! A value is a subset of CBOR: containers have indefinite length, keys are
//! text, and an integer outside `i64` is tagged decimal text.

pub mod abi;
mod path;
mod reader;
mod writer;

pub use path::Path;
pub use reader::{Item, Malformed, Reader};
pub use writer::{TooLarge, Writer};

/// How deep lists and maps may nest in a user's value.
pub const MAX_DEPTH: usize = 256;

/// How deep an encoding may nest: a user's value, and our envelope around it.
pub const MAX_WIRE_DEPTH: usize = MAX_DEPTH + 8;

/// Decimal conversion is quadratic, so the length of an integer is bounded.
pub const MAX_DIGITS: usize = 10_000;

/// Integers of a greater magnitude are `BigInt`s in JavaScript.
pub const MAX_EXACT: i64 = 1 << 53;

const BIG_TAG: u64 = 0x6378;
