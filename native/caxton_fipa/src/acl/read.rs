use super::{JADE_ENCODING, LABELS, Message, PERFORMATIVES};
use crate::{
    Aid, Error, date,
    lexer::{Lexer, Token, is_key},
    shown, text,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use std::collections::BTreeMap;

type Read<T> = Result<T, Error>;

/// A relative `:reply-by` counts from `now`, in Unix milliseconds. Of a repeated parameter the last holds.
pub fn read(input: &[u8], now: i64) -> Read<Message> {
    let mut lexer = Lexer::new(input);
    lexer.open("a message")?;
    let performative = value(&mut lexer)?.to_ascii_lowercase().replace('_', "-");
    if !PERFORMATIVES.contains(&performative.as_str()) {
        return lexer.fail(format!("{} is no performative", shown(&performative)));
    }
    let (mut message, mut content_start) = (Message { performative, ..Message::default() }, 0);
    while let Some(key) = key(&mut lexer, &mut message.params)? {
        match key.as_str() {
            "sender" => message.sender = Some(aid(&mut lexer)?),
            "receiver" => message.receiver = aids(&mut lexer)?,
            "reply-to" => message.reply_to = aids(&mut lexer)?,
            "reply-by" => {
                let moment = date::read(&value(&mut lexer)?, now);
                message.reply_by =
                    moment.map_or_else(|| lexer.fail("expected a date such as 20301231T235959000Z"), |_| Ok(moment))?;
            }
            "content" => {
                let token = lexer.next()?;
                content_start = lexer.start;
                (message.content, message.base64) = match token {
                    Token::Counted(bytes) if str::from_utf8(bytes).is_err() => {
                        (Some(BASE64_STANDARD.encode(bytes)), true)
                    }
                    token => (Some(to_value(&mut lexer, token)?), false),
                };
            }
            label if LABELS.contains(&label) => drop(message.labels.insert(key, value(&mut lexer)?)),
            _ => return unknown(&lexer, &key),
        }
    }
    lexer.finish()?;
    let mut marked = false;
    message.params.retain(|name, value| {
        marked |= name.eq_ignore_ascii_case(JADE_ENCODING) && value.eq_ignore_ascii_case("Base64");
        !name.eq_ignore_ascii_case(JADE_ENCODING)
    });
    if let (true, false, Some(content)) = (marked, message.base64, &mut message.content) {
        content.retain(|char| !char.is_ascii_whitespace());
        if BASE64_STANDARD.decode(&*content).is_err() {
            return Error::at(content_start, "the content is marked as Base64, and is not");
        }
        message.base64 = true;
    }
    Ok(message)
}

/// Returns the next standard key in lower case, or `None` at the `)`. User-defined parameters are added to `params`.
fn key(lexer: &mut Lexer<'_>, params: &mut BTreeMap<String, String>) -> Read<Option<String>> {
    loop {
        match lexer.next()? {
            Token::Close => return Ok(None),
            Token::Word(word) if word.starts_with(':') => match word[1..].split_at_checked(2) {
                Some(("X-" | "x-", name)) if is_key(name) => drop(params.insert(name.into(), value(lexer)?)),
                _ => return Ok(Some(word[1..].to_ascii_lowercase())),
            },
            _ => return lexer.fail("expected a parameter such as :content, or a )"),
        }
    }
}

fn unknown<T>(lexer: &Lexer<'_>, key: &str) -> Read<T> {
    lexer.fail(format!("{} is no parameter here; the name of one of your own begins with X-", shown(key)))
}

fn value(lexer: &mut Lexer<'_>) -> Read<String> {
    let token = lexer.next()?;
    to_value(lexer, token)
}

fn to_value(lexer: &mut Lexer<'_>, token: Token<'_>) -> Read<String> {
    match token {
        Token::Word(text) | Token::Quoted(text) => Ok(text),
        Token::Counted(bytes) => Ok(text(bytes)),
        Token::Open => lexer.rest_of_list(),
        Token::Close => lexer.fail("expected a value"),
    }
}

/// A set, a sequence, or one element alone.
fn list<T>(lexer: &mut Lexer<'_>, element: fn(&mut Lexer<'_>) -> Read<T>) -> Read<Vec<T>> {
    let mut ahead = lexer.clone();
    let aggregate = |word: &str| word.eq_ignore_ascii_case("set") || word.eq_ignore_ascii_case("sequence");
    if !(ahead.next()? == Token::Open && matches!(ahead.next()?, Token::Word(word) if aggregate(&word))) {
        return Ok(vec![element(lexer)?]);
    }
    *lexer = ahead;
    let mut elements = Vec::new();
    while !lexer.close() {
        elements.push(element(lexer)?);
    }
    Ok(elements)
}

fn aids(lexer: &mut Lexer<'_>) -> Read<Vec<Aid>> {
    list(lexer, aid)
}

fn aid(lexer: &mut Lexer<'_>) -> Read<Aid> {
    let mut aid = Aid::default();
    match lexer.next()? {
        Token::Open => {}
        name => return Ok(Aid { name: to_value(lexer, name)?, ..aid }),
    }
    let (start, mut name) = (lexer.start, None);
    if !matches!(lexer.next()?, Token::Word(word) if word.eq_ignore_ascii_case("agent-identifier")) {
        return lexer.fail("expected agent-identifier");
    }
    while let Some(key) = key(lexer, &mut aid.params)? {
        match key.as_str() {
            "name" => name = Some(value(lexer)?),
            "addresses" => aid.addresses = list(lexer, value)?,
            "resolvers" => aid.resolvers = aids(lexer)?,
            _ => return unknown(lexer, &key),
        }
    }
    name.map_or_else(|| Error::at(start, "the agent-identifier has no :name"), |name| Ok(Aid { name, ..aid }))
}
