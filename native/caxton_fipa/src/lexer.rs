//! The tokens that ACL and SL share, both ways.

use crate::{Error, MAX_DEPTH, text};
use std::fmt::Write;

#[derive(Debug, PartialEq)]
pub enum Token<'a> {
    Open,
    Close,
    Word(String),
    Quoted(String),
    /// A string with its length before it, which may be any bytes.
    Counted(&'a [u8]),
}

#[derive(Clone)]
pub struct Lexer<'a> {
    input: &'a [u8],
    position: usize,
    /// Where the last token began.
    pub start: usize,
    depth: usize,
}

fn ends_word(byte: u8) -> bool {
    byte <= b' ' || byte == b'(' || byte == b')'
}

impl<'a> Lexer<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, position: if input.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 }, start: 0, depth: 0 }
    }

    pub fn fail<T>(&self, message: impl Into<String>) -> Result<T, Error> {
        Error::at(self.start, message)
    }

    pub fn peek(&mut self) -> Option<u8> {
        self.position += self.input[self.position..].iter().take_while(|&&byte| byte <= b' ').count();
        self.input.get(self.position).copied()
    }

    pub fn next(&mut self) -> Result<Token<'a>, Error> {
        let first = self.peek();
        self.start = self.position;
        match first {
            None => self.fail("the text ends too soon"),
            Some(b'(') if self.depth == MAX_DEPTH => self.fail(format!("it is nested more than {MAX_DEPTH} deep")),
            Some(b'(') => Ok(self.step(self.depth + 1, Token::Open)),
            Some(b')') => Ok(self.step(self.depth.saturating_sub(1), Token::Close)),
            Some(b'"') => self.quoted(),
            Some(first) => {
                let rest = &self.input[self.position..];
                let digits = rest[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
                if first == b'#' && digits > 0 && rest.get(1 + digits) == Some(&b'"') {
                    return self.counted(text(&rest[1..=digits]).parse().unwrap_or(usize::MAX), 2 + digits);
                }
                // A key needs no space before its string.
                let length =
                    rest.iter().take_while(|&&byte| !(ends_word(byte) || (first == b':' && byte == b'"'))).count();
                self.position += length;
                Ok(Token::Word(text(&rest[..length])))
            }
        }
    }

    pub fn open(&mut self, what: &str) -> Result<(), Error> {
        if self.next()? == Token::Open { Ok(()) } else { self.fail(format!("expected the ( of {what}")) }
    }

    /// Takes a `)` if that comes next.
    pub fn close(&mut self) -> bool {
        self.peek() == Some(b')') && self.next().is_ok()
    }

    /// Returns the whole expression whose `(` has just been read, as it was written.
    pub fn rest_of_list(&mut self) -> Result<String, Error> {
        let (start, depth) = (self.start, self.depth);
        while self.depth >= depth {
            self.next()?;
        }
        Ok(text(&self.input[start..self.position]))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.peek().map_or(Ok(()), |_| Error::at(self.position, "there is more after the last )"))
    }

    fn step(&mut self, depth: usize, token: Token<'a>) -> Token<'a> {
        (self.position, self.depth) = (self.position + 1, depth);
        token
    }

    /// Reads a quoted string. The only escape is `\"`, and JADE does not escape a backslash at the end of a string. So
    /// if the first unescaped quote cannot end the string, the last escaped quote is tried as its end.
    fn quoted(&mut self) -> Result<Token<'a>, Error> {
        let rest = &self.input[self.position + 1..];
        let (mut escaped, mut bare) = (None, None);
        for quote in memchr::memchr_iter(b'"', rest) {
            if quote == 0 || rest[quote - 1] != b'\\' {
                bare = Some(quote);
                break;
            }
            escaped = Some(quote);
        }
        let can_end = |&quote: &usize| rest.get(quote + 1).is_none_or(|&byte| ends_word(byte) || byte == b':');
        let Some(end) = bare.filter(can_end).or(escaped.filter(can_end)).or(bare) else {
            return self.fail("the string has no closing quote");
        };
        self.position += end + 2;
        Ok(Token::Quoted(text(&rest[..end]).replace("\\\"", "\"")))
    }

    /// The specification counts bytes, and JADE counts UTF-16 units.
    fn counted(&mut self, count: usize, head: usize) -> Result<Token<'a>, Error> {
        let rest = &self.input[self.position + head..];
        let Some(bytes) = rest.get(..count) else { return self.fail("the string is shorter than its length says") };
        let can_end = |&length: &usize| rest.get(length).is_none_or(|&byte| ends_word(byte));
        let units = if bytes.is_ascii() { None } else { length_of_units(rest, count).filter(can_end) };
        // `write_string` counts UTF-16 units as JADE does, and writes a counted string only for text that ends in a
        // backslash.
        let length = units.filter(|&length| rest[length - 1] == b'\\' || !can_end(&count)).unwrap_or(count);
        self.position += head + length;
        Ok(Token::Counted(&rest[..length]))
    }
}

fn length_of_units(bytes: &[u8], count: usize) -> Option<usize> {
    let window = &bytes[..bytes.len().min(3 * count)];
    let mut units = 0;
    window.utf8_chunks().next()?.valid().char_indices().find_map(|(start, char)| {
        units += char.len_utf16();
        (units == count).then(|| start + char.len_utf8())
    })
}

/// Whether every reader takes this for one word.
pub fn is_plain(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@:/".contains(&byte))
}

pub fn write_string(output: &mut String, text: &str) {
    // Writing to a `String` cannot fail.
    let _ = if text.ends_with('\\') {
        write!(output, "#{}\"{text}", text.encode_utf16().count())
    } else {
        write!(output, "\"{}\"", text.replace('"', "\\\""))
    };
}

pub fn write_word(output: &mut String, text: &str) {
    if is_plain(text) { output.push_str(text) } else { write_string(output, text) }
}

/// Whether this can follow a colon as the name of a slot or a parameter.
pub fn is_key(text: &str) -> bool {
    !text.is_empty() && !text.bytes().any(|byte| ends_word(byte) || byte == b'"')
}
