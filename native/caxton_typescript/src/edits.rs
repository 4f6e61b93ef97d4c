//! Changes to the source that keep all its lines, and as many of its columns as they can.

use oxc_span::Span;

pub struct Edits<'a> {
    source: &'a str,
    list: Vec<(Span, String)>,
}

impl<'a> Edits<'a> {
    pub fn new(source: &'a str) -> Self {
        Self { source, list: Vec::new() }
    }

    pub fn text(&self, span: Span) -> &'a str {
        span.source_text(self.source)
    }

    pub fn blank(&mut self, span: Span) {
        self.replace(span, "");
    }

    /// Text that is longer than the span pushes the rest of its line to the right.
    pub fn replace(&mut self, span: Span, text: impl Into<String>) {
        self.list.push((span, text.into()));
    }

    pub fn insert(&mut self, at: u32, text: impl Into<String>) {
        self.replace(Span::empty(at), text);
    }

    /// Blanks each of these words or signs between two nodes.
    pub fn blank_tokens(&mut self, start: u32, end: u32, tokens: &[&str]) {
        for token in tokens {
            if let Some(span) = self.find(start, end, token) {
                self.blank(span);
            }
        }
    }

    /// Blanks an item of a list that ends at `end`, with the comma after it.
    pub fn blank_item(&mut self, item: Span, end: u32) {
        self.blank(item);
        if let Some(comma) = self.find(item.end, end, ",") {
            self.blank(comma);
        }
    }

    /// Finds a token outside comments. No string or regex may lie before it in the range.
    pub fn find(&self, start: u32, end: u32, token: &str) -> Option<Span> {
        let mut rest = self.source.get(start as usize..end as usize)?;
        while !rest.starts_with(token) {
            rest = match rest.as_bytes() {
                [b'/', b'*', ..] => rest[2..].split_once("*/")?.1,
                [b'/', b'/', ..] => rest.split_once('\n')?.1,
                _ => &rest[rest.chars().next()?.len_utf8()..],
            };
        }
        Some(Span::sized(end - rest.len() as u32, token.len() as u32))
    }

    pub fn apply(mut self) -> String {
        self.list.sort_by_key(|(span, _)| (span.start, span.end));
        let (mut output, mut done) = (String::with_capacity(self.source.len()), 0);
        for (span, text) in &self.list {
            output.push_str(self.text(Span::new(done, span.start.max(done))));
            output.push_str(text);
            let mut covered = text.chars().count();
            for character in self.text(Span::new(span.start.max(done), span.end.max(done))).chars() {
                match character {
                    '\n' | '\r' | '\u{2028}' | '\u{2029}' => {
                        output.push(character);
                        covered = 0;
                    }
                    _ if covered > 0 => covered -= 1,
                    _ => output.push(' '),
                }
            }
            done = done.max(span.end);
        }
        output + &self.source[done as usize..]
    }
}
