use super::{JADE_ENCODING, LABELS, Message};
use crate::{
    Aid, MAX_DEPTH, date,
    lexer::{is_key, write_string, write_word},
    shown,
};
use std::collections::BTreeMap;

type Written = Result<(), String>;

pub fn write(message: &Message) -> Result<String, String> {
    let mut output = format!("({}", message.performative);
    if let Some(sender) = &message.sender {
        output.push_str("\n :sender ");
        aid(&mut output, sender, 2)?;
    }
    aids(&mut output, "\n :receiver (set", &message.receiver, 2)?;
    aids(&mut output, "\n :reply-to (set", &message.reply_to, 2)?;
    if let Some(content) = &message.content {
        if message.base64 {
            output.extend(["\n :X-", JADE_ENCODING, " Base64"]);
        }
        output.push_str("\n :content ");
        write_string(&mut output, content);
    }
    for (label, value) in LABELS.iter().filter_map(|label| Some((label, message.labels.get(*label)?))) {
        output.extend(["\n :", label, " "]);
        write_word(&mut output, value);
    }
    if let Some(moment) = message.reply_by {
        output.extend(["\n :reply-by ", &date::write(moment).ok_or("reply_by is outside the years 0 to 9999")?]);
    }
    if message.params.keys().any(|name| name.eq_ignore_ascii_case(JADE_ENCODING)) {
        return Err(format!("the parameter {JADE_ENCODING} is the encoding's own"));
    }
    params(&mut output, &message.params)?;
    Ok(output + "\n)")
}

fn params(output: &mut String, params: &BTreeMap<String, String>) -> Written {
    for (name, value) in params {
        if !is_key(name) {
            return Err(format!("the parameter {} must have no space, parenthesis or quote in its name", shown(name)));
        }
        output.extend([" :X-", name, " "]);
        write_word(output, value);
    }
    Ok(())
}

fn aids(output: &mut String, opening: &str, aids: &[Aid], depth: usize) -> Written {
    if !aids.is_empty() {
        output.push_str(opening);
        for each in aids {
            output.push(' ');
            aid(output, each, depth + 1)?;
        }
        output.push(')');
    }
    Ok(())
}

fn aid(output: &mut String, aid: &Aid, depth: usize) -> Written {
    if depth + usize::from(!aid.addresses.is_empty()) > MAX_DEPTH {
        return Err(format!("resolvers are nested more than {MAX_DEPTH} deep"));
    }
    output.push_str("(agent-identifier :name ");
    write_word(output, &aid.name);
    if !aid.addresses.is_empty() {
        output.push_str(" :addresses (sequence");
        for address in &aid.addresses {
            output.push(' ');
            write_word(output, address);
        }
        output.push(')');
    }
    aids(output, " :resolvers (sequence", &aid.resolvers, depth + 1)?;
    params(output, &aid.params)?;
    output.push(')');
    Ok(())
}
