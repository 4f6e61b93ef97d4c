//! Cuts the text of a date into numbers, words and signs.

use std::{iter::Peekable, ops::RangeInclusive};

/// A number's later digits are ignored.
const SIGNIFICANT_DIGITS: u32 = 9;
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Token {
    Number {
        value: i64,
        digits: u32,
    },
    Word(Word),
    /// 1 or -1.
    Sign(i64),
    Colon,
    Dot,
    CloseParenthesis,
    Space,
    /// Other punctuation, or a remark in parentheses.
    Other,
    End,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Word {
    Month(i64),
    /// The hours that AM or PM adds.
    HalfDay(i64),
    /// The hours west of Greenwich.
    Zone(i64),
    T,
    Z,
    Unknown,
}

impl Token {
    pub const MINUS: Self = Self::Sign(-1);

    /// Reads a number as the fraction of a second.
    pub fn as_milliseconds(self) -> Option<i64> {
        let Self::Number { value, digits } = self else { return None };
        Some(value * 1000 / 10_i64.pow(digits.min(SIGNIFICANT_DIGITS)))
    }
}

pub struct Tokens<'a> {
    units: Peekable<&'a mut dyn Iterator<Item = u16>>,
    next: Token,
}

impl<'a> Tokens<'a> {
    pub fn new(units: &'a mut dyn Iterator<Item = u16>) -> Self {
        let mut tokens = Self { units: units.peekable(), next: Token::End };
        tokens.next = tokens.scan();
        tokens
    }

    pub fn peek(&self) -> Token {
        self.next
    }

    pub fn take(&mut self) -> Token {
        let next = self.scan();
        std::mem::replace(&mut self.next, next)
    }

    /// Takes the next token if it is this one.
    pub fn skip(&mut self, token: Token) -> bool {
        self.next == token && self.take() == token
    }

    /// Takes the next token if it is a number of that many digits within the range.
    pub fn take_number(&mut self, length: u32, range: RangeInclusive<i64>) -> Option<i64> {
        let Token::Number { value, digits } = self.next else { return None };
        (digits == length && range.contains(&value) && self.skip(self.next)).then_some(value)
    }

    /// A NUL ends the text.
    fn unit_if(&mut self, wanted: impl Fn(u16) -> bool) -> Option<u16> {
        self.units.next_if(|&unit| unit != 0 && wanted(unit))
    }

    fn scan(&mut self) -> Token {
        match self.units.peek().copied() {
            Some(unit) if is_digit(unit) => self.number(),
            Some(unit) if is_letter(unit) => Token::Word(self.word()),
            _ => match self.unit_if(|_| true).map(|unit| (u8::try_from(unit).unwrap_or(b' '), unit)) {
                None => Token::End,
                Some((b'+', _)) => Token::Sign(1),
                Some((b'-', _)) => Token::MINUS,
                Some((b':', _)) => Token::Colon,
                Some((b'.', _)) => Token::Dot,
                Some((b')', _)) => Token::CloseParenthesis,
                Some((b'(', _)) => self.remark(),
                Some((_, unit)) if is_space(unit) => Token::Space,
                Some(_) => Token::Other,
            },
        }
    }

    fn number(&mut self) -> Token {
        let (mut value, mut digits) = (0, 0);
        while let Some(unit) = self.unit_if(is_digit) {
            if value < 10_i64.pow(SIGNIFICANT_DIGITS - 1) {
                value = value * 10 + i64::from(unit - u16::from(b'0'));
            }
            digits += 1;
        }
        Token::Number { value, digits }
    }

    /// A month is known by its first three letters, and any other word only as a whole.
    fn word(&mut self) -> Word {
        let mut start = String::new();
        while let Some(unit) = self.unit_if(is_letter) {
            if start.len() < 4 {
                start.push(
                    u8::try_from(unit).ok().filter(u8::is_ascii).map_or('?', |byte| byte.to_ascii_lowercase().into()),
                );
            }
        }
        match start.as_str() {
            "am" => Word::HalfDay(0),
            "pm" => Word::HalfDay(12),
            "t" => Word::T,
            "z" => Word::Z,
            "ut" | "utc" | "gmt" => Word::Zone(0),
            "edt" => Word::Zone(4),
            "est" | "cdt" => Word::Zone(5),
            "cst" | "mdt" => Word::Zone(6),
            "mst" | "pdt" => Word::Zone(7),
            "pst" => Word::Zone(8),
            _ => (1..)
                .zip(MONTHS)
                .find(|(_, name)| start.starts_with(name))
                .map_or(Word::Unknown, |(n, _)| Word::Month(n)),
        }
    }

    fn remark(&mut self) -> Token {
        let mut depth = 1;
        while depth > 0
            && let Some(unit) = self.unit_if(|_| true)
        {
            depth += i32::from(unit == u16::from(b'(')) - i32::from(unit == u16::from(b')'));
        }
        Token::Other
    }
}

fn is_digit(unit: u16) -> bool {
    (0x30..=0x39).contains(&unit)
}

/// Whatever comes from `A` on in Unicode counts as a letter, unless it is a space.
fn is_letter(unit: u16) -> bool {
    unit >= u16::from(b'A') && !is_space(unit)
}

fn is_space(unit: u16) -> bool {
    matches!(unit, 0x09..=0x0D | 0x20 | 0xA0 | 0x1680 | 0x2000..=0x200A | 0x202F | 0x205F | 0x3000 | 0xFEFF)
}
