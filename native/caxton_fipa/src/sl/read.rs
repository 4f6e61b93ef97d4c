use super::{ARGUMENTS, DATE, TYPE, VARIABLE, operands};
use crate::{
    Error, date,
    lexer::{Lexer, Token, is_key},
    shown, text,
};
use serde_json::{Map, Number, Value, json};

type Read<T = Value> = Result<T, Error>;

/// Returns the content's expression if it has exactly one, and otherwise the list of its expressions.
pub fn read(input: &[u8]) -> Read {
    let mut lexer = Lexer::new(input);
    lexer.open("SL content")?;
    let mut expressions = terms(&mut lexer)?;
    lexer.finish()?;
    Ok(if matches!(&expressions[..], [one] if !one.is_array()) { expressions.remove(0) } else { expressions.into() })
}

fn terms(lexer: &mut Lexer<'_>) -> Read<Vec<Value>> {
    let mut terms = Vec::new();
    while !lexer.close() {
        terms.push(term(lexer)?);
    }
    Ok(terms)
}

fn term(lexer: &mut Lexer<'_>) -> Read {
    match lexer.next()? {
        Token::Open => compound(lexer),
        Token::Close => lexer.fail("expected a value"),
        Token::Quoted(text) => Ok(text.into()),
        Token::Counted(bytes) => Ok(text(bytes).into()),
        Token::Word(word) if word.starts_with(':') => lexer.fail("a slot cannot follow an argument, or another's name"),
        Token::Word(word) => Ok(constant(&word).unwrap_or_else(|| word.into())),
    }
}

/// Returns the variable, boolean, date or number that a word spells, or `None` if it is a string.
pub(super) fn constant(word: &str) -> Option<Value> {
    if let Some(name) = word.strip_prefix('?').filter(|name| is_key(name)) {
        return Some(json!({ VARIABLE: name }));
    }
    let truth = word.to_ascii_lowercase().parse::<bool>().ok().map(Value::from);
    truth.or_else(|| date::to_iso(word).map(|iso| json!({ DATE: iso }))).or_else(|| number(word).map(Value::from))
}

/// JADE may mark a long with L, and a float with F.
fn number(word: &str) -> Option<Number> {
    if word.len() > 400 || !word.trim_start_matches(['+', '-', '.']).starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    let whole = word.strip_suffix(['L', 'l']).unwrap_or(word);
    let hexadecimal = match word.split_once(['x', 'X']) {
        Some((start @ ("0" | "+0" | "-0"), digits)) if !digits.is_empty() => {
            i128::from_str_radix(&format!("{start}{digits}"), 16).ok()
        }
        _ => None,
    };
    match hexadecimal.or_else(|| whole.parse().ok()) {
        Some(integer) => Number::from_i128(integer),
        // A longer integer stays text, which loses no digit.
        None if !word.contains(['.', 'e', 'E']) => None,
        None => Number::from_f64(word.strip_suffix(['F', 'f']).unwrap_or(word).parse().ok()?),
    }
}

fn compound(lexer: &mut Lexer<'_>) -> Read {
    let symbol = match lexer.next()? {
        Token::Word(symbol) | Token::Quoted(symbol) => symbol,
        Token::Counted(bytes) => text(bytes),
        _ => return lexer.fail("expected the name of a frame, a predicate, a set or a sequence"),
    };
    let keyword = symbol.to_ascii_lowercase();
    if keyword == "set" || keyword == "sequence" {
        return Ok(terms(lexer)?.into());
    }
    let mut frame = Map::from_iter([(TYPE.into(), symbol.into())]);
    if lexer.peek() == Some(b':') {
        while !lexer.close() {
            let name = match lexer.next()? {
                Token::Word(word) if word.starts_with(':') && is_key(&word[1..]) && !word[1..].starts_with('@') => {
                    word[1..].to_owned()
                }
                _ => return lexer.fail("expected a slot such as :name, or a )"),
            };
            if frame.contains_key(&name) {
                return lexer.fail(format!("the slot {} is given twice", shown(&name)));
            }
            frame.insert(name, term(lexer)?);
        }
        return Ok(frame.into());
    }
    let arguments = terms(lexer)?;
    match operands(&keyword) {
        _ if arguments.is_empty() => {}
        Some(names) if arguments.len() <= names.len() => {
            frame.insert(TYPE.into(), keyword.into());
            frame.extend(names.iter().map(|&name| name.to_owned()).zip(arguments));
        }
        _ => drop(frame.insert(ARGUMENTS.into(), arguments.into())),
    }
    Ok(frame.into())
}
