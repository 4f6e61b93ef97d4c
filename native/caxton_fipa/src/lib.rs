//! FIPA's encodings, as the specifications have them and as JADE writes them.
//!
//! Each parser takes time in proportion to its input, and nests no deeper than [`MAX_DEPTH`].

pub mod acl;
mod date;
pub mod envelope;
mod lexer;
pub mod sl;

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const MAX_DEPTH: usize = 64;

/// `position` counts bytes from 0.
#[derive(Debug, PartialEq, Eq)]
pub struct Error {
    pub position: usize,
    pub message: String,
}

impl Error {
    fn at<T>(position: usize, message: impl Into<String>) -> Result<T, Self> {
        Err(Self { position, message: message.into() })
    }
}

/// An agent identifier. The keys of `params` are without their `X-`.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Aid {
    pub name: String,
    pub addresses: Vec<String>,
    pub resolvers: Vec<Aid>,
    pub params: BTreeMap<String, String>,
}

/// Quotes untrusted text, shortened for an error message.
fn shown(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(60)])
}

/// Decodes UTF-8, or else ISO 8859-1, the only other charset that peers send without declaring it.
fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
}
