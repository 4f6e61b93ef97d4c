//! Reads source text in the encodings that editors save.

use crate::ProgramId;
use sha2::{Digest, Sha256};

/// The file's text as UTF-8 without a byte-order mark, or the reason why it has none.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    if let Some(kind) = binary_format(bytes) {
        return Err(format!("the source is not text: it is {kind}"));
    }
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err("the source is UTF-32; save it as UTF-8".into()),
        // UTF-16 with no byte-order mark is recognised by its zero bytes, because code begins with ASCII.
        [0xFF, 0xFE, ..] | [1..=127, 0, _, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=127, 0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // A NUL may stand in a string literal, but no program begins with a control character.
    if text.starts_with(|first: char| first.is_ascii_control() && !first.is_whitespace()) {
        return Err("the source is not text: it begins with a control character".into());
    }
    // Old editors end a file with Control-Z.
    Ok(text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}').into())
}

pub fn id(text: &str) -> ProgramId {
    Sha256::digest(text).into()
}

fn binary_format(bytes: &[u8]) -> Option<&'static str> {
    let formats: [(&[u8], &str); 7] = [
        (b"\0asm", "a WebAssembly module"),
        (b"\x1f\x8b", "gzip data, which must be unpacked first"),
        (b"PK\x03\x04", "a zip archive or an office document"),
        (b"\x89PNG", "a PNG image"),
        (b"%PDF-", "a PDF document"),
        (b"\x7fELF", "an executable"),
        (b"{\\rtf", "an RTF document; save it as plain text"),
    ];
    formats.iter().find(|(magic, _)| bytes.starts_with(magic)).map(|(_, name)| *name)
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(String::from).map_err(|error| {
        let (before, rest) = bytes.split_at(error.valid_up_to());
        let line = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
        format!("the source is not UTF-8 or UTF-16 text: line {line} has the byte {:#04X}; save it as UTF-8", rest[0])
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| "the source is not valid UTF-16 text: it is cut off or damaged".into())
}

#[cfg(test)]
mod tests {
    use super::text;

    #[test]
    fn reads_utf16_in_either_order_with_or_without_a_mark() {
        for source in ["\u{FEFF}let é = '😀'", "let é = '😀'"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = source.encode_utf16().flat_map(order).collect();
                assert_eq!(text(&bytes).unwrap(), "let é = '😀'");
            }
        }
    }

    #[test]
    fn names_the_line_of_a_byte_from_a_code_page() {
        assert!(text(b"1;\n'caf\xe9'").unwrap_err().contains("line 2 has the byte 0xE9"));
    }
}
