//! The engine's own JavaScript. That in `js/` is parsed at boot, and that in `js/lazy/` when a guest first uses it.
//!
//! The text lies in a custom section and not in memory, so it does not count against a guest's cap. The host copies a
//! file out of that section on demand.

use crate::host;

macro_rules! library {
    ($($name:literal),* $(,)?) => {
        const TEXT: &str = concat!($(include_str!(concat!("../js/", $name))),*);
        const FILES: &[(&str, usize)] = &[$(($name, include_str!(concat!("../js/", $name)).len())),*];
    };
}

library![
    "agent.js",
    "behaviours.js",
    "bytes.js",
    "caxton.js",
    "clone.js",
    "console.js",
    "context.js",
    "crypto.js",
    "encoding.js",
    "errors.js",
    "inspect.js",
    "javy.js",
    "json.js",
    "keys.js",
    "lazy.js",
    "locale-settings.js",
    "locale.js",
    "loop.js",
    "main.js",
    "message.js",
    "protocols.js",
    "responder.js",
    "scheduler.js",
    "snippet.js",
    "store.js",
    "templates.js",
    "url.js",
    "lazy/blob.js",
    "lazy/body.js",
    "lazy/buffer.js",
    "lazy/commonjs.js",
    "lazy/early-mail.js",
    "lazy/encodings.js",
    "lazy/events.js",
    "lazy/fetch.js",
    "lazy/form-data.js",
    "lazy/headers.js",
    "lazy/http.js",
    "lazy/intl-formats.js",
    "lazy/intl-locale.js",
    "lazy/intl-segmenter.js",
    "lazy/intl-service.js",
    "lazy/intl-words.js",
    "lazy/key-formats.js",
    "lazy/node-buffer.js",
    "lazy/node-crypto.js",
    "lazy/readable.js",
    "lazy/stream-parts.js",
    "lazy/subtle.js",
    "lazy/task-options.js",
    "lazy/task-replay.js",
    "lazy/tasks.js",
    "lazy/transform.js",
    "lazy/writable.js",
];

/// The section's name is `caxton_wire::abi::LIBRARY_SECTION`.
#[unsafe(link_section = "caxton_library")]
#[expect(dead_code, reason = "only the host reads it")]
static SECTION: [u8; TEXT.len()] = *TEXT.as_bytes().first_chunk().expect("the lengths are equal");

pub fn read(name: &str) -> Option<Vec<u8>> {
    let index = FILES.iter().position(|&(known, _)| known == name)?;
    Some(host::library(FILES[..index].iter().map(|(_, length)| length).sum(), FILES[index].1))
}
