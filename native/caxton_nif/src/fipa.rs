//! FIPA's encodings. Their data crosses as JSON text, and an error of a parser as `{position, message}`.

use crate::decode;
use caxton_fipa::{Error, acl, envelope, sl};
use rustler::{Binary, Env, Term};
use serde::{Serialize, de::DeserializeOwned};

type Read<'a> = Result<Term<'a>, (usize, String)>;
type Written<'a> = Result<Term<'a>, String>;

fn read(env: Env<'_>, result: Result<impl Serialize, Error>) -> Read<'_> {
    let value = result.map_err(|error| (error.position, error.message))?;
    serde_json::to_vec(&value).map(|json| decode::binary(env, &json)).map_err(|error| (0, error.to_string()))
}

fn write<'a, T: DeserializeOwned>(env: Env<'a>, json: &[u8], write: fn(&T) -> Result<String, String>) -> Written<'a> {
    let value = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    write(&value).map(|text| decode::binary(env, text.as_bytes()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn read_acl<'a>(env: Env<'a>, text: Binary<'a>, now: i64) -> Read<'a> {
    read(env, acl::read(&text, now))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn read_sl<'a>(env: Env<'a>, text: Binary<'a>) -> Read<'a> {
    read(env, sl::read(&text))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn read_envelope<'a>(env: Env<'a>, body: Binary<'a>, boundary: Binary<'a>) -> Read<'a> {
    read(env, envelope::read(&body, &boundary))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn write_acl<'a>(env: Env<'a>, json: Binary<'a>) -> Written<'a> {
    write(env, &json, acl::write)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn write_sl<'a>(env: Env<'a>, json: Binary<'a>) -> Written<'a> {
    let content = caxton_sandbox::json::to_value(&json)?;
    sl::write(&content).map(|text| decode::binary(env, text.as_bytes()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn write_envelope<'a>(env: Env<'a>, json: Binary<'a>) -> Written<'a> {
    write(env, &json, envelope::write)
}
