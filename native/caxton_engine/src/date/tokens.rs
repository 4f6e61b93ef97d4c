//! Cuts the text of a date into numbers, words and signs.

use std::ops::RangeInclusive;

/// A number's later digits are ignored.
const SIGNIFICANT_DIGITS: u32 = 9;
const MONTHS: &[u8] = b"janfebmaraprmayjunjulaugsepoctnovdec";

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

/// A string's units are bytes of Latin-1, or those of UTF-16.
pub trait Unit: Copy + Into<u16> {}

impl<U: Copy + Into<u16>> Unit for U {}

pub struct Tokens<'a, U> {
    rest: &'a [U],
    next: Token,
}

impl<'a, U: Unit> Tokens<'a, U> {
    pub fn new(text: &'a [U]) -> Self {
        let mut tokens = Self { rest: text, next: Token::End };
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
    #[inline(always)]
    pub fn skip(&mut self, token: Token) -> bool {
        let found = self.next == token;
        if found {
            self.take();
        }
        found
    }

    /// Takes the next token if it is a number of that many digits within the range.
    pub fn take_number(&mut self, length: u32, range: RangeInclusive<i64>) -> Option<i64> {
        let Token::Number { value, digits } = self.next else { return None };
        let found = digits == length && range.contains(&value);
        if found {
            self.take();
        }
        found.then_some(value)
    }

    /// A NUL ends the text.
    fn unit_if(&mut self, wanted: impl Fn(u16) -> bool) -> Option<u16> {
        let (&first, rest) = self.rest.split_first()?;
        let unit = Some(first.into()).filter(|&unit| unit != 0 && wanted(unit))?;
        self.rest = rest;
        Some(unit)
    }

    fn scan(&mut self) -> Token {
        match self.rest.first().map(|&unit| unit.into()) {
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
        let (mut start, mut length) = ([0; 4], 0);
        while let Some(unit) = self.unit_if(is_letter) {
            if let Some(letter) = start.get_mut(length) {
                *letter = u8::try_from(unit).map_or(b'?', |byte| byte.to_ascii_lowercase());
                length += 1;
            }
        }
        match &start[..length] {
            b"am" => Word::HalfDay(0),
            b"pm" => Word::HalfDay(12),
            b"t" => Word::T,
            b"z" => Word::Z,
            b"ut" | b"utc" | b"gmt" => Word::Zone(0),
            b"edt" => Word::Zone(4),
            b"est" | b"cdt" => Word::Zone(5),
            b"cst" | b"mdt" => Word::Zone(6),
            b"mst" | b"pdt" => Word::Zone(7),
            b"pst" => Word::Zone(8),
            _ => {
                let index = MONTHS.as_chunks().0.iter().position(|name| Some(name) == start.first_chunk::<3>());
                index.map_or(Word::Unknown, |index| Word::Month(index as i64 + 1))
            }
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
