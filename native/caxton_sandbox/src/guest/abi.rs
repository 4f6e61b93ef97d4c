//! The agent ABI of `docs/abi.md`: a guest in any language makes requests as JSON.

use super::{CONVERSION, Guest, pause, region};
use crate::{Fault, Kind, json, lock};
use caxton_wire::{
    Item, Reader,
    abi::{MESSAGE_FIELDS, channel},
};
use wasmtime::{Caller, Linker, Result};

/// The host calls, which Elixir serves while the guest waits. Any other operation that `serve` does not handle is an
/// effect.
const REQUESTS: [&str; 11] =
    ["ask", "find", "search", "nodes", "tool", "store", "protocol", "contractNet", "award", "again", "fetch"];
const LEVELS: [&str; 4] = ["debug", "info", "warning", "error"];

/// A value or an error, both as JSON. An error is `[code, message]`.
pub type Answer = Result<Vec<u8>, Vec<u8>>;

pub fn define(linker: &mut Linker<Guest>) -> Result<()> {
    linker
        .func_wrap_async("caxton", "call", |mut caller: Caller<'_, Guest>, (start, length): (u32, u32)| {
            Box::new(async move {
                caller.data_mut().admit(length as usize).await?;
                let (request, guest) = region(&mut caller, start as usize..start as usize + length as usize)?;
                let (sign, answer) = guest.serve(request).await?.map_or_else(|error| (-1, error), |value| (1, value));
                guest.answer = answer;
                Ok(sign * i32::try_from(guest.answer.len())?)
            })
        })?
        .func_wrap("caxton", "answer", |mut caller: Caller<'_, Guest>, start: u32| {
            let answer = std::mem::take(&mut caller.data_mut().answer);
            region(&mut caller, start as usize..start as usize + answer.len())
                .map(|(target, _)| target.copy_from_slice(&answer))
        })?;
    Ok(())
}

impl Guest {
    /// Checks and throttles a request of this size, before it is read.
    pub(super) async fn admit(&mut self, size: usize) -> Result<(), Fault> {
        // Escapes can make JSON six times as long as what it holds.
        if size / 6 > self.caps.max_output {
            return Err(Fault::too_large(Kind::OutputTooLarge, "a request", self.caps.max_output));
        }
        self.throttle((size + 64) * CONVERSION).await;
        Ok(())
    }

    pub(super) async fn serve(&mut self, request: &[u8]) -> Result<Answer, Fault> {
        let invalid = |why: &str| {
            Fault::new(
                Kind::InvalidOutput,
                format!("a request must be a JSON array that begins with its operation: {why}"),
            )
        };
        let wire = json::request_to_wire(request).map_err(|why| invalid(&why))?;
        let mut reader = Reader::new(&wire);
        let (Item::List, Item::Text(operation)) = (reader.item()?, reader.item()?) else {
            return Err(invalid("it is not"));
        };
        let rest = &wire[reader.position()..wire.len() - 1];
        let mut text = || if let Ok(Item::Text(text)) = reader.item() { text } else { "" };
        match operation {
            "event" | "message" | "field" => {
                self.throttle(self.inputs.input.len() * CONVERSION).await;
                let input = &self.inputs.input;
                return Ok(Ok(match operation {
                    "event" => event(input)?,
                    "message" => message(input)?,
                    _ => field(input, text())?,
                }));
            }
            "state" | "context" => {
                self.throttle((self.inputs.state.len() + self.inputs.context.len()) * CONVERSION).await;
                return Ok(Ok(json::from_wire(if operation == "state" {
                    &self.inputs.state
                } else {
                    &self.inputs.context
                })?));
            }
            "setState" => {
                // The state is stored without being parsed again, so it must be exactly one value.
                if !json::is_one_value(rest) {
                    return Err(invalid("setState takes one value"));
                }
                self.write(channel::STATE, rest)?
            }
            "log" => {
                let level = text();
                let level = LEVELS.iter().position(|known| *known == level).unwrap_or(1);
                self.write(channel::LOG + level as u32, text().as_bytes())?
            }
            "fail" => return Err(failure(&mut reader)),
            _ if REQUESTS.contains(&operation) => return self.ask_host(&wire).await,
            _ => self.write(channel::EFFECT, &wire)?,
        };
        Ok(Ok(b"null".into()))
    }

    async fn ask_host(&mut self, wire: &[u8]) -> Result<Answer, Fault> {
        self.requests += 1;
        // Inserts the request's id as the first element of its list.
        self.write(channel::REQUEST, &[&[wire[0], 0x1a], &self.requests.to_be_bytes()[..], &wire[1..]].concat())?;
        let answer = loop {
            lock(&self.exchange).waiting = Some(-1.0);
            pause().await;
            if let Some(answer) = lock(&self.exchange).answers.pop_front() {
                break answer;
            }
        };
        self.throttle(answer.len() * CONVERSION).await;
        let (mut reader, mut value) = (Reader::new(&answer), Vec::new());
        let (_list, _id, ok) = (reader.item()?, reader.item()?, reader.item()?);
        json::write(reader.item()?, &mut reader, &mut value)?;
        Ok(if ok == Item::Bool(true) { Ok(value) } else { Err(value) })
    }
}

/// Reads the arguments of `fail`: a message, an optional stack, and optional options.
fn failure(reader: &mut Reader<'_>) -> Fault {
    let text = |item| match item {
        Ok(Item::Text(text)) => text[..text.floor_char_boundary(8192)].to_owned(),
        _ => String::new(),
    };
    let message = text(reader.item());
    let second = reader.item();
    let has_options = second == Ok(Item::Map) || reader.item() == Ok(Item::Map);
    let retry = !(has_options && forbids_retry(reader));
    Fault { kind: Kind::JsError, message, stack: text(second), retry }
}

/// Reads the entries of a map, and returns whether its `retry` is `false`.
fn forbids_retry(reader: &mut Reader<'_>) -> bool {
    while let (Ok(Item::Text(key)), Ok(value)) = (reader.item(), reader.item()) {
        if key == "retry" {
            return value == Item::Bool(false);
        }
        // Writing the value skips over whatever it contains.
        if json::write(value, reader, &mut Vec::new()).is_err() {
            break;
        }
    }
    false
}

/// Returns the turn's event as JSON, with the keys `name` and `argument`.
fn event(input: &[u8]) -> Result<Vec<u8>, Fault> {
    if Reader::new(input).item()? != Item::List {
        return Ok(json::from_wire(input)?);
    }
    Ok([br#"{"name":"message","argument":"#, &message(input)?[..], b"}"].concat())
}

/// Returns the turn's message as JSON, or `null` if the event is not a message. Empty fields are left out, so that
/// the guest has less to parse.
fn message(input: &[u8]) -> Result<Vec<u8>, Fault> {
    let mut reader = Reader::new(input);
    if reader.item()? != Item::List {
        return Ok(b"null".into());
    }
    let mut text = Vec::with_capacity(input.len() * 3 / 2 + 128);
    for name in MESSAGE_FIELDS {
        let item = reader.item()?;
        if item != Item::Null || name == "content" {
            text.extend_from_slice(if text.is_empty() { b"{\"" } else { b",\"" });
            text.extend_from_slice(name.as_bytes());
            text.extend_from_slice(b"\":");
            json::write(item, &mut reader, &mut text)?;
        }
    }
    text.push(b'}');
    Ok(text)
}

/// Returns one field of the turn's message as JSON, or `null` if the event is not a message.
pub fn field(input: &[u8], wanted: &str) -> Result<Vec<u8>, Fault> {
    let (mut reader, mut text) = (Reader::new(input), Vec::with_capacity(input.len()));
    let (Item::List, Some(position)) = (reader.item()?, MESSAGE_FIELDS.iter().position(|name| *name == wanted)) else {
        return Ok(b"null".into());
    };
    for _ in 0..=position {
        text.clear();
        json::write(reader.item()?, &mut reader, &mut text)?;
    }
    Ok(if wanted == "params" && text == b"null" { b"{}".into() } else { text })
}
