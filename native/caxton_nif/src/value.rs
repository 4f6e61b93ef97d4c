//! Values that Elixir keeps or queues on the wire: state, messages and answers.

use crate::{
    atoms, decode,
    encode::{self, QUICK_BYTES, QUICK_OUTPUT},
    fault::fault_term,
};
use caxton_sandbox::{Fault, Kind, Lane, json};
use rustler::{Binary, Encoder, Env, Error, NifResult, Term};

#[rustler::nif]
fn encode<'a>(env: Env<'a>, term: Term<'a>, root: &str, envelope: usize, limit: usize) -> Term<'a> {
    encoded(env, encode::term(term, root, envelope, limit, Lane::Quick))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn encode_slow<'a>(env: Env<'a>, term: Term<'a>, root: &str, envelope: usize, limit: usize) -> Term<'a> {
    encoded(env, encode::term(term, root, envelope, limit, Lane::Slow))
}

fn encoded(env: Env<'_>, result: Result<Vec<u8>, encode::Error>) -> Term<'_> {
    match result {
        Ok(wire) => {
            charge(env, wire.len());
            (atoms::ok(), decode::binary(env, &wire)).encode(env)
        }
        Err(encode::Error::Slow) => atoms::slow().to_term(env),
        Err(encode::Error::Refused(fault)) => (atoms::error(), fault_term(env, &fault)).encode(env),
    }
}

#[rustler::nif]
fn decode<'a>(env: Env<'a>, wire: Binary<'a>) -> Term<'a> {
    if wire.len() > QUICK_BYTES {
        return atoms::slow().to_term(env);
    }
    charge(env, wire.len());
    decoded(env, Ok(&wire))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_slow<'a>(env: Env<'a>, wire: Binary<'a>) -> Term<'a> {
    decoded(env, Ok(&wire))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn to_json<'a>(env: Env<'a>, wire: Binary<'a>) -> NifResult<Term<'a>> {
    json::from_wire(&wire).map(|text| decode::binary(env, &text)).map_err(|_| Error::BadArg)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_json<'a>(env: Env<'a>, text: Binary<'a>) -> Term<'a> {
    let wire = json::document_to_wire(&text).map_err(|why| Fault::new(Kind::InvalidInput, why));
    decoded(env, wire.as_deref().map_err(Fault::clone))
}

fn decoded<'a>(env: Env<'a>, wire: Result<&[u8], Fault>) -> Term<'a> {
    wire.and_then(|wire| Ok(decode::term(env, wire)?)).map_err(|fault| fault_term(env, &fault)).encode(env)
}

/// Charges the time of a conversion to the calling process. At worst, it is about a quarter of a time slice.
fn charge(env: Env<'_>, bytes: usize) {
    if (512..=QUICK_OUTPUT).contains(&bytes) {
        rustler::schedule::consume_timeslice(env, (bytes / 512).min(64) as i32);
    }
}

#[rustler::nif]
fn uuid(env: Env<'_>) -> Term<'_> {
    let uuid = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
    decode::binary(env, uuid.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()).as_bytes())
}
