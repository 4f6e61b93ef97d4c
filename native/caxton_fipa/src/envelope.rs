//! The body of FIPA's HTTP transport, SC00084: a MIME multipart of an XML envelope, SC00085, and a message.

use crate::{Aid, Error, MAX_DEPTH, date, shown, text};
use memchr::memmem;
use quick_xml::{Reader, escape::escape, events::Event};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// What a receiver needs of a body.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Received {
    /// The names in the latest `intended-receiver`, or else in the latest `to`.
    pub receivers: Vec<String>,
    pub representation: Option<String>,
    pub charset: Option<String>,
    /// Where the message lies in the body.
    pub payload: Range<usize>,
}

#[derive(Debug, Deserialize)]
pub struct Sending {
    pub from: Aid,
    pub to: Aid,
    /// In Unix milliseconds.
    pub date: i64,
    /// The MIME boundary, which must not occur in the envelope or the message.
    pub boundary: String,
    pub payload: String,
}

pub fn write(sending: &Sending) -> Result<String, String> {
    let Sending { boundary, payload, .. } = sending;
    let (from, to) = (identifier(&sending.from)?, identifier(&sending.to)?);
    let (length, date) = (payload.len(), date::write(sending.date).ok_or("the date is out of range")?);
    let (encoding, content_type) = match payload.is_ascii() {
        true => ("", "application/text"),
        false => ("<payload-encoding>UTF-8</payload-encoding>", "application/text; charset=UTF-8"),
    };
    Ok(format!(
        "--{boundary}\r\nContent-Type: application/xml\r\n\r\n<?xml version=\"1.0\"?>\n<envelope><params index=\"1\">\
         <to>{to}</to><from>{from}</from><acl-representation>fipa.acl.rep.string.std</acl-representation>\
         <payload-length>{length}</payload-length>{encoding}<date>{date}</date><intended-receiver>{to}</intended-receiver>\
         </params></envelope>\r\n--{boundary}\r\nContent-Type: {content_type}\r\n\r\n{payload}\r\n--{boundary}--\r\n"
    ))
}

fn identifier(aid: &Aid) -> Result<String, String> {
    let addresses = aid
        .addresses
        .iter()
        .map(|url| Ok(format!("<url>{}</url>", ascii(url)?)))
        .collect::<Result<String, String>>()?;
    Ok(format!(
        "<agent-identifier><name>{}</name><addresses>{addresses}</addresses></agent-identifier>",
        ascii(&aid.name)?
    ))
}

/// Writes text as ASCII, because JADE reads an envelope in its machine's default charset.
fn ascii(text: &str) -> Result<String, String> {
    if text.contains(|char: char| char.is_control() || matches!(char, '\u{fffe}' | '\u{ffff}')) {
        return Err(format!("{} has a character that XML cannot hold", shown(text)));
    }
    Ok(escape(text)
        .chars()
        .map(|char| if char.is_ascii() { char.into() } else { format!("&#{};", char as u32) })
        .collect())
}

pub fn read(body: &[u8], boundary: &[u8]) -> Result<Received, Error> {
    let delimiter = [b"--", boundary].concat();
    let mut starts = memmem::find_iter(body, &delimiter).filter(|&start| start == 0 || body[start - 1] == b'\n');
    let (Some(first), Some(second), Some(last)) = (starts.next(), starts.next(), starts.next()) else {
        return Error::at(0, "the body must have two parts, the envelope and the message");
    };
    let ((_, envelope), (headers, payload)) = (part(body, first..second)?, part(body, second..last)?);
    let xml = text(&body[envelope.clone()]);
    let received = parse(&xml).map_err(|error| {
        // ISO 8859-1 has a byte for each character.
        let before = &xml[..xml.floor_char_boundary(error.position)];
        Error {
            position: envelope.start + if xml.len() == envelope.len() { before.len() } else { before.chars().count() },
            ..error
        }
    })?;
    let declared = || {
        let headers = text(&body[headers]).to_ascii_lowercase();
        Some(
            headers
                .split_once("charset=")?
                .1
                .trim_start_matches('"')
                .split(['"', ';', ' ', '\r', '\n'])
                .next()?
                .to_owned(),
        )
    };
    Ok(Received { charset: received.charset.clone().or_else(declared), payload, ..received })
}

/// Splits the bytes between two delimiters into a part's headers and its content.
fn part(body: &[u8], whole: Range<usize>) -> Result<(Range<usize>, Range<usize>), Error> {
    let bytes = &body[whole.clone()];
    let blank = |&end: &usize| bytes[..end].ends_with(b"\n") || bytes[..end].ends_with(b"\n\r");
    let Some(headers) = memchr::memchr_iter(b'\n', bytes).find(blank) else {
        return Error::at(whole.start, "a part has no blank line after its headers");
    };
    let start = whole.start + headers + 1;
    Ok((whole.start..start, start..(whole.end - if bytes.ends_with(b"\r\n") { 2 } else { 1 }).max(start)))
}

fn parse(xml: &str) -> Result<Received, Error> {
    let mut reader = Reader::from_str(xml);
    // JADE escapes nothing.
    reader.config_mut().allow_dangling_amp = true;
    let (mut received, mut path, mut content) = (Received::default(), Vec::<String>::new(), String::new());
    // Each relay adds a `params` with a higher index, which overrides the earlier ones.
    let (mut index, mut best) = (0, None);
    loop {
        let position = reader.buffer_position() as usize;
        match reader
            .read_event()
            .or_else(|error| Error::at(position, format!("the envelope is not XML: {}", shown(&error.to_string()))))?
        {
            Event::DocType(_) => return Error::at(position, "the envelope may not have a DOCTYPE"),
            Event::Start(_) if path.len() == MAX_DEPTH => {
                return Error::at(position, format!("the envelope is nested more than {MAX_DEPTH} deep"));
            }
            Event::Start(element) => {
                if path.len() == 1 {
                    let given = element
                        .attributes()
                        .with_checks(false)
                        .map_while(Result::ok)
                        .find(|each| each.key.as_ref() == "index");
                    index = given.and_then(|index| index.value.parse::<u32>().ok()).unwrap_or(0);
                }
                path.push(element.name().as_ref().into());
                content.clear();
            }
            Event::Text(piece) => content.push_str(&piece),
            Event::CData(piece) => content.push_str(&piece),
            Event::GeneralRef(name) => match (name.resolve_char_ref(), quick_xml::escape::resolve_xml_entity(&name)) {
                (Ok(Some(char)), _) => content.push(char),
                (_, Some(predefined)) => content.push_str(predefined),
                _ => content.extend(["&", &name, ";"]),
            },
            Event::End(_) => {
                let value = std::mem::take(&mut content);
                match path.iter().take(6).map(String::as_str).collect::<Vec<_>>()[..] {
                    ["envelope", "params", role @ ("to" | "intended-receiver"), "agent-identifier", "name"] => {
                        let rank = Some((role != "to", index));
                        if rank > best {
                            (best, received.receivers) = (rank, Vec::new());
                        }
                        received.receivers.extend((rank == best).then(|| value.trim().into()));
                    }
                    ["envelope", "params", "acl-representation"] => received.representation = Some(value.trim().into()),
                    ["envelope", "params", "payload-encoding"] => received.charset = Some(value.trim().into()),
                    _ => {}
                }
                path.pop();
            }
            Event::Eof if path.is_empty() && best.is_some() => return Ok(received),
            Event::Eof => return Error::at(position, "the envelope is cut short, or names no receiver"),
            _ => {}
        }
    }
}
