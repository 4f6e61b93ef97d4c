//! The parts of the web APIs that are done in Rust.

pub mod collate;
pub mod crypto;
pub mod keys;
pub mod text;
pub mod url;

use rquickjs::TypedArray;

/// An array whose buffer is detached has no bytes.
pub fn bytes<'a>(array: &'a TypedArray<'_, u8>) -> &'a [u8] {
    array.as_bytes().unwrap_or_default()
}
