//! `Date.parse`, with the answers of Node.
//!
//! The standard defines only its own ISO 8601 form. Scripts are written against V8, which reads that form as far as it
//! goes, and then sorts the remaining numbers and words loosely into a day, a time and a zone.

mod fields;
mod tokens;

use fields::Fields;
use std::{ops::Range, slice};
use tokens::{Token, Tokens, Unit, Word};

const UTC: (i64, i64, Option<i64>) = (1, 0, Some(0));

/// `quickjs/patches/10-date-parser.patch` calls this with a string's Latin-1 or UTF-16 units.
#[unsafe(no_mangle)]
unsafe extern "C" fn caxton_parse_date(units: *const u8, length: usize, wide: bool) -> f64 {
    // SAFETY: QuickJS passes `length` units, which are aligned and live until this returns.
    let time = unsafe {
        if wide {
            parse(slice::from_raw_parts(units.cast::<u16>(), length))
        } else {
            parse(slice::from_raw_parts(units, length))
        }
    };
    time.unwrap_or(f64::NAN)
}

fn parse(text: &[impl Unit]) -> Option<f64> {
    if let Some(fields) = read_canonical(text) {
        return fields.milliseconds();
    }
    let mut parser = Parser { tokens: Tokens::new(text), fields: Fields::default(), seen_number: false };
    let mut token = parser.read_iso()?;
    parser.seen_number = !parser.fields.day.is_empty();
    while token != Token::End {
        parser.read_loosely(token)?;
        token = parser.tokens.take();
    }
    parser.fields.milliseconds()
}

/// Reads the form that `toISOString` writes, which is the commonest, without tokens.
fn read_canonical(text: &[impl Unit]) -> Option<Fields> {
    let text: &[_; 24] = text.try_into().ok()?;
    let number = |digits: Range<usize>, followed_by: u8| {
        (text[digits.end].into() == u16::from(followed_by)).then_some(())?;
        text[digits].iter().try_fold(0, |sum, &unit| {
            let digit = unit.into().wrapping_sub(b'0'.into());
            (digit < 10).then(|| sum * 10 + i64::from(digit))
        })
    };
    let mut fields = Fields { iso: true, zone: Some(UTC), ..Fields::default() };
    fields.day.push(number(0..4, b'-')?);
    fields.day.push(number(5..7, b'-')?);
    fields.day.push(number(8..10, b'T')?);
    fields.time.push(number(11..13, b':')?);
    fields.time.push(number(14..16, b':')?);
    fields.time.push(number(17..19, b'.')?);
    fields.time.push(number(20..23, b'Z')?);
    Some(fields)
}

/// Each method returns `None` if the text is not a date.
struct Parser<'a, U> {
    tokens: Tokens<'a, U>,
    fields: Fields,
    /// Before the first number, any word or sign may stand.
    seen_number: bool,
}

impl<U: Unit> Parser<'_, U> {
    /// Returns the first token that is not of the ISO form. Once there is a `T`, all the rest must be.
    fn read_iso(&mut self) -> Option<Token> {
        let year = match self.tokens.peek() {
            Token::Sign(sign) => {
                self.tokens.take();
                match self.tokens.take_number(6, 0..=999_999).filter(|&year| year > 0 || sign > 0) {
                    Some(year) => sign * year,
                    None => return Some(Token::Sign(sign)),
                }
            }
            _ => match self.tokens.take_number(4, 0..=9999) {
                Some(year) => year,
                None => return Some(self.tokens.take()),
            },
        };
        self.fields.day.push(year);
        for most in [12, 31] {
            if !self.tokens.skip(Token::MINUS) {
                break;
            }
            match self.tokens.take_number(2, 1..=most) {
                Some(number) => self.fields.day.push(number),
                None => return Some(self.tokens.take()),
            }
        }
        match self.tokens.take() {
            Token::Word(Word::T) => self.read_iso_time().and_then(|()| self.read_iso_zone())?,
            Token::End => {}
            other => return Some(other),
        }
        self.fields.iso = true;
        self.tokens.skip(Token::End).then_some(Token::End)
    }

    fn read_iso_time(&mut self) -> Option<()> {
        let hour = self.tokens.take_number(2, 0..=24)?;
        self.tokens.skip(Token::Colon).then_some(())?;
        self.fields.time.push(hour);
        self.fields.time.push(self.tokens.take_number(2, 0..=59)?);
        if self.tokens.skip(Token::Colon) {
            self.fields.time.push(self.tokens.take_number(2, 0..=59)?);
            if self.tokens.skip(Token::Dot) {
                let fraction = self.tokens.take();
                if hour == 24 && !matches!(fraction, Token::Number { value: 0, .. }) {
                    return None;
                }
                self.fields.time.push(fraction.as_milliseconds()?);
            }
        }
        Some(())
    }

    fn read_iso_zone(&mut self) -> Option<()> {
        let Token::Sign(sign) = self.tokens.peek() else {
            self.fields.zone = self.tokens.skip(Token::Word(Word::Z)).then_some(UTC);
            return Some(());
        };
        self.tokens.take();
        let (hours, minutes) = match self.tokens.take_number(4, 0..=2359) {
            Some(both) => (both / 100, both % 100),
            None => {
                let hours = self.tokens.take_number(2, 0..=23)?;
                self.tokens.skip(Token::Colon).then_some(())?;
                (hours, self.tokens.take_number(2, 0..=59)?)
            }
        };
        self.fields.zone = Some((sign, hours, Some(minutes)));
        (minutes < 60).then_some(())
    }

    fn read_loosely(&mut self, token: Token) -> Option<()> {
        let has_time = !self.fields.time.is_empty();
        match token {
            Token::Number { value, .. } => self.read_number(value)?,
            Token::Word(Word::HalfDay(hours)) if has_time => self.fields.half_day = Some(hours),
            Token::Word(Word::Month(month)) => {
                self.fields.month = Some(month);
                self.tokens.skip(Token::MINUS);
            }
            Token::Word(Word::Z) if self.seen_number => self.fields.zone = Some(UTC),
            Token::Word(Word::Zone(hours)) if self.seen_number => self.fields.zone = Some((-1, hours, Some(0))),
            Token::Word(_) if self.seen_number || matches!(self.tokens.peek(), Token::Number { .. }) => return None,
            Token::Sign(sign) if has_time || matches!(self.fields.zone, Some((_, 0, Some(0)))) => {
                self.read_offset(sign)?
            }
            Token::Sign(_) | Token::CloseParenthesis if self.seen_number => return None,
            _ => {}
        }
        Some(())
    }

    fn read_number(&mut self, number: i64) -> Option<()> {
        self.seen_number = true;
        let time = &mut self.fields.time;
        if self.tokens.skip(Token::Colon) {
            if self.tokens.skip(Token::Colon) {
                time.is_empty().then(|| time.push(number))?;
                time.push(0);
            } else {
                (time.len() < 4).then(|| time.push(number))?;
                self.tokens.skip(Token::Dot);
            }
            return Some(());
        }
        let goes_on_time = number < [0, 60, 60, 1000, 0][time.len()];
        if self.tokens.skip(Token::Dot) && goes_on_time {
            time.push(number);
            time.push(self.tokens.take().as_milliseconds()?);
            time.fill_with_zeros();
        } else if let Some((_, _, minutes @ None)) = self.fields.zone.as_mut().filter(|_| number < 60) {
            *minutes = Some(number);
        } else if goes_on_time {
            time.push(number);
            time.fill_with_zeros();
            matches!(self.tokens.peek(), Token::End | Token::Space | Token::Word(Word::Z) | Token::Sign(_))
                .then_some(())?;
        } else {
            (self.fields.day.len() < 3).then(|| self.fields.day.push(number))?;
            self.tokens.skip(Token::MINUS);
        }
        Some(())
    }

    /// Reads `8`, `08`, `800` or `0800`, or the hours of `08:00`.
    fn read_offset(&mut self, sign: i64) -> Option<()> {
        self.seen_number = true;
        let (value, digits) = match self.tokens.peek() {
            Token::Number { value, digits } => (value, digits),
            _ => (0, 0),
        };
        if digits > 0 {
            self.tokens.take();
        }
        self.fields.zone = Some(match digits {
            _ if self.tokens.peek() == Token::Colon => (sign, value, None),
            1 | 2 => (sign, value, Some(0)),
            3 | 4 => (sign, value / 100, Some(value % 100)),
            _ => return None,
        });
        Some(())
    }
}
