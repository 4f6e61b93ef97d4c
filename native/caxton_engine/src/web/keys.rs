//! Public-key algorithms. A key crosses to JavaScript as its parts, which are the fields of its JWK as bytes.
//!
//! A function gives nothing if the key or the data is not valid. `js/lazy/subtle.js` then throws.

mod curves;
mod ed25519;
mod rsa;

use super::{
    bytes,
    crypto::{Bytes, to_array},
};
use crate::host;
use ::rsa::rand_core::{self, CryptoRng, RngCore};
use rquickjs::{Ctx, Result, TypedArray};

type Parts = Vec<Vec<u8>>;

/// How a signature is made.
struct Scheme<'a> {
    hash: &'a str,
    /// The length of the salt, for RSA-PSS alone.
    salt: Option<usize>,
}

/// A kind of key. The formats are `spki`, `pkcs8`, and for a curve's public key `raw`.
trait Family {
    fn generate(&self, bits: usize) -> Option<Parts>;
    fn decode(&self, format: &str, data: &[u8]) -> Option<Parts>;
    fn encode(&self, format: &str, parts: &[&[u8]]) -> Option<Vec<u8>>;
    fn sign(&self, scheme: Scheme<'_>, parts: &[&[u8]], data: &[u8]) -> Option<Vec<u8>>;
    fn verify(&self, scheme: Scheme<'_>, parts: &[&[u8]], data: &[u8], signature: &[u8]) -> Option<()>;
}

fn family(name: &str) -> &'static dyn Family {
    match name {
        "P-256" => &curves::P256,
        "P-384" => &curves::P384,
        "Ed25519" => &ed25519::Ed25519,
        _ => &rsa::Rsa,
    }
}

pub fn generate(ctx: Ctx<'_>, name: String, bits: usize) -> Result<Option<Vec<Bytes<'_>>>> {
    to_arrays(ctx, family(&name).generate(bits))
}

pub fn decode<'js>(ctx: Ctx<'js>, name: String, format: String, data: Bytes<'js>) -> Result<Option<Vec<Bytes<'js>>>> {
    to_arrays(ctx, family(&name).decode(&format, bytes(&data)))
}

pub fn encode<'js>(ctx: Ctx<'js>, name: String, format: String, key: Vec<Bytes<'js>>) -> Result<Option<Bytes<'js>>> {
    to_array(ctx, family(&name).encode(&format, &slices(&key)))
}

pub fn sign<'js>(
    ctx: Ctx<'js>,
    name: String,
    key: Vec<Bytes<'js>>,
    hash: String,
    salt: Option<usize>,
    data: Bytes<'js>,
) -> Result<Option<Bytes<'js>>> {
    to_array(ctx, family(&name).sign(Scheme { hash: &hash, salt }, &slices(&key), bytes(&data)))
}

pub fn verify<'js>(
    name: String,
    key: Vec<Bytes<'js>>,
    hash: String,
    salt: Option<usize>,
    data: Bytes<'js>,
    signature: Bytes<'js>,
) -> bool {
    family(&name).verify(Scheme { hash: &hash, salt }, &slices(&key), bytes(&data), bytes(&signature)).is_some()
}

/// Encrypts with a public key, or decrypts with a private one.
pub fn oaep<'js>(
    ctx: Ctx<'js>,
    key: Vec<Bytes<'js>>,
    hash: String,
    label: String,
    data: Bytes<'js>,
) -> Result<Option<Bytes<'js>>> {
    to_array(ctx, rsa::oaep(&slices(&key), &hash, &label, bytes(&data)))
}

fn slices<'a>(arrays: &'a [Bytes<'_>]) -> Vec<&'a [u8]> {
    arrays.iter().map(bytes).collect()
}

fn to_arrays(ctx: Ctx<'_>, parts: Option<Parts>) -> Result<Option<Vec<Bytes<'_>>>> {
    parts.map(|parts| parts.iter().map(|part| TypedArray::new_copy(ctx.clone(), part)).collect()).transpose()
}

/// The call's own randomness, which `seed:` fixes.
struct HostRandom;

impl CryptoRng for HostRandom {}

impl RngCore for HostRandom {
    fn next_u32(&mut self) -> u32 {
        rand_core::impls::next_u32_via_fill(self)
    }

    fn next_u64(&mut self) -> u64 {
        rand_core::impls::next_u64_via_fill(self)
    }

    fn fill_bytes(&mut self, buffer: &mut [u8]) {
        host::random(buffer);
    }

    fn try_fill_bytes(&mut self, buffer: &mut [u8]) -> std::result::Result<(), rand_core::Error> {
        host::random(buffer);
        Ok(())
    }
}
