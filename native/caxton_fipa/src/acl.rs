//! The string encoding of ACL messages, FIPA's SC00070.

mod read;
mod write;

pub use read::read;
pub use write::write;

use crate::Aid;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How JADE marks content that is Base64.
const JADE_ENCODING: &str = "JADE-Encoding";

pub const PERFORMATIVES: [&str; 24] = [
    "accept-proposal",
    "agree",
    "cancel",
    "cfp",
    "confirm",
    "disconfirm",
    "failure",
    "inform",
    "inform-done",
    "inform-if",
    "inform-ref",
    "not-understood",
    "propagate",
    "propose",
    "proxy",
    "query",
    "query-if",
    "query-ref",
    "refuse",
    "reject-proposal",
    "request",
    "request-when",
    "request-whenever",
    "subscribe",
];

/// The parameters whose values are only text.
pub const LABELS: [&str; 7] =
    ["reply-with", "in-reply-to", "encoding", "language", "ontology", "protocol", "conversation-id"];

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Message {
    pub performative: String,
    pub sender: Option<Aid>,
    pub receiver: Vec<Aid>,
    pub reply_to: Vec<Aid>,
    pub content: Option<String>,
    /// Whether `content` is the Base64 of bytes.
    pub base64: bool,
    /// In Unix milliseconds.
    pub reply_by: Option<i64>,
    /// By their names in [`LABELS`].
    pub labels: BTreeMap<String, String>,
    /// By their names without `X-`.
    pub params: BTreeMap<String, String>,
}
