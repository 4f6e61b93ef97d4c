use super::{ARGUMENTS, DATE, TYPE, VARIABLE, operands, read::constant};
use crate::{
    MAX_DEPTH, date,
    lexer::{is_key, is_plain, write_string, write_word},
    shown,
};
use serde_json::{Map, Value};

/// An error is the rest of a path, and then what is wrong there.
type Written = Result<(), String>;

const KEYWORDS: [&str; 19] = [
    "action", "done", "result", "iota", "any", "all", "set", "sequence", "not", "and", "or", "implies", "equiv",
    "forall", "exists", "feasible", "b", "u", "i",
];

pub fn write(content: &Value) -> Result<String, String> {
    let mut output = String::from("(");
    let written = match content {
        Value::Array(expressions) => terms(&mut output, expressions, 1),
        one => term(&mut output, one, 1),
    };
    written.map(|()| output + ")").map_err(|error| format!("content{error}"))
}

fn terms(output: &mut String, terms: &[Value], depth: usize) -> Written {
    terms
        .iter()
        .enumerate()
        .try_for_each(|(index, each)| term(output, each, depth).map_err(|error| format!("[{index}]{error}")))
}

fn term(output: &mut String, value: &Value, depth: usize) -> Written {
    if output.len() > 1 {
        output.push(' ');
    }
    match value {
        Value::Null => return Err(" is null, which SL cannot say".into()),
        Value::Bool(_) => output.push_str(&value.to_string()),
        Value::Number(number) => output.push_str(&decimal(&number.to_string())),
        Value::String(text) => {
            let word =
                is_plain(text) && constant(text).is_none() && !KEYWORDS.contains(&text.to_ascii_lowercase().as_str());
            if word { output.push_str(text) } else { write_string(output, text) }
        }
        Value::Object(object) if !object.contains_key(TYPE) => output.push_str(&special(object)?),
        _ if depth == MAX_DEPTH => return Err(format!(" is nested more than {MAX_DEPTH} deep")),
        Value::Array(elements) => {
            output.push_str("(sequence");
            terms(output, elements, depth + 1)?;
            output.push(')');
        }
        Value::Object(object) => frame(output, object, depth + 1)?,
    }
    Ok(())
}

/// JADE reads an exponent only after a point.
fn decimal(number: &str) -> String {
    if number.contains('.') { number.into() } else { number.replace('e', ".0e") }
}

fn special(object: &Map<String, Value>) -> Result<String, String> {
    match object
        .iter()
        .next()
        .filter(|_| object.len() == 1)
        .and_then(|(key, value)| Some((key.as_str(), value.as_str()?)))
    {
        Some((VARIABLE, name)) if is_key(name) => Ok(format!("?{name}")),
        Some((DATE, iso)) => date::from_iso(iso).ok_or_else(|| " is not an ISO 8601 time in UTC".into()),
        _ => Err(format!(" is an object with no {TYPE:?}, which SL cannot say")),
    }
}

fn frame(output: &mut String, object: &Map<String, Value>, depth: usize) -> Written {
    let symbol = object[TYPE].as_str().ok_or_else(|| format!(" has a {TYPE:?} that is not a string"))?;
    let slots: Vec<_> = object.iter().filter(|(name, value)| *name != TYPE && !value.is_null()).collect();
    let slot =
        |output: &mut String, name: &str| term(output, &object[name], depth).map_err(|error| format!(".{name}{error}"));
    // An operator's arguments, if the slots are just the first of them.
    let named = operands(symbol).and_then(|names| names.get(..slots.len()));
    output.push('(');
    if symbol == "=" {
        output.push('=')
    } else {
        write_word(output, symbol)
    }
    match (&slots[..], named.filter(|names| slots.iter().all(|(name, _)| names.contains(&name.as_str())))) {
        ([(name, Value::Array(arguments))], _) if *name == ARGUMENTS => {
            terms(output, arguments, depth).map_err(|error| format!(".{name}{error}"))?
        }
        (_, Some(names)) => names.iter().try_for_each(|name| slot(output, name))?,
        _ => {
            for (name, _) in slots {
                if !is_key(name) || name.starts_with('@') {
                    return Err(format!(" has the key {}, which cannot name a slot", shown(name)));
                }
                output.extend([" :", name]);
                slot(output, name)?;
            }
        }
    }
    output.push(')');
    Ok(())
}
