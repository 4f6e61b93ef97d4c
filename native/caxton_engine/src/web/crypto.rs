//! Hashes, and the algorithms that take a secret key.

use super::bytes;
use crate::host;
use aes_gcm::{
    AesGcm,
    aead::{
        Aead, KeyInit, Payload,
        consts::{U12, U16},
    },
    aes::{Aes128, Aes192, Aes256},
};
use hmac::{Hmac, Mac};
use rquickjs::{Ctx, Result, TypedArray};
use sha2::Digest;

pub type Bytes<'js> = TypedArray<'js, u8>;

/// Evaluates `$body` with `$hash` as the named type, which is one of Web Crypto's. The JavaScript checks the name.
macro_rules! with_hash {
    ($name:expr, $hash:ident => $body:expr) => {
        match $name {
            "SHA-1" => with_hash!(@ sha1::Sha1, $hash => $body),
            "SHA-256" => with_hash!(@ sha2::Sha256, $hash => $body),
            "SHA-384" => with_hash!(@ sha2::Sha384, $hash => $body),
            _ => with_hash!(@ sha2::Sha512, $hash => $body),
        }
    };
    (@ $type:ty, $hash:ident => $body:expr) => {{
        type $hash = $type;
        $body
    }};
}
pub(super) use with_hash;

/// Does as `with_hash`, and also has the hashes that only Node's module offers.
macro_rules! with_any_hash {
    ($name:expr, $hash:ident => $body:expr) => {
        match $name {
            "MD5" => with_hash!(@ md5::Md5, $hash => $body),
            "SHA-224" => with_hash!(@ sha2::Sha224, $hash => $body),
            other => with_hash!(other, $hash => $body),
        }
    };
}

pub fn random(ctx: Ctx<'_>, length: usize) -> Result<Bytes<'_>> {
    let mut buffer = vec![0; length];
    host::random(&mut buffer);
    TypedArray::new_copy(ctx, buffer)
}

pub fn digest<'js>(ctx: Ctx<'js>, hash: String, data: Bytes<'js>) -> Result<Bytes<'js>> {
    TypedArray::new_copy(ctx, with_any_hash!(hash.as_str(), H => H::digest(bytes(&data)).to_vec()))
}

pub fn hmac<'js>(ctx: Ctx<'js>, hash: String, key: Bytes<'js>, data: Bytes<'js>) -> Result<Bytes<'js>> {
    let tag = with_any_hash!(hash.as_str(), H => {
        let mac = <Hmac<H> as Mac>::new_from_slice(bytes(&key)).expect("HMAC takes any key");
        mac.chain_update(bytes(&data)).finalize().into_bytes().to_vec()
    });
    TypedArray::new_copy(ctx, tag)
}

/// Gives nothing if `length` is more than the hash can give.
pub fn hkdf<'js>(
    ctx: Ctx<'js>,
    hash: String,
    key: Bytes<'js>,
    salt: Bytes<'js>,
    info: Bytes<'js>,
    length: usize,
) -> Result<Option<Bytes<'js>>> {
    let mut output = vec![0; length];
    let filled = with_hash!(hash.as_str(), H => {
        hkdf::Hkdf::<H>::new(Some(bytes(&salt)), bytes(&key)).expand(bytes(&info), &mut output)
    });
    to_array(ctx, filled.ok().map(|()| output))
}

pub fn pbkdf2<'js>(
    ctx: Ctx<'js>,
    hash: String,
    key: Bytes<'js>,
    salt: Bytes<'js>,
    rounds: u32,
    length: usize,
) -> Result<Bytes<'js>> {
    let mut output = vec![0; length];
    with_hash!(hash.as_str(), H => pbkdf2::pbkdf2_hmac::<H>(bytes(&key), bytes(&salt), rounds, &mut output));
    TypedArray::new_copy(ctx, output)
}

/// Gives nothing if the data is not authentic, or if the key or the nonce has another length than those below.
pub fn aes_gcm<'js>(
    ctx: Ctx<'js>,
    encrypt: bool,
    key: Bytes<'js>,
    nonce: Bytes<'js>,
    associated: Bytes<'js>,
    data: Bytes<'js>,
) -> Result<Option<Bytes<'js>>> {
    let (key, nonce, payload) = (bytes(&key), bytes(&nonce), Payload { msg: bytes(&data), aad: bytes(&associated) });
    let output = match (key.len(), nonce.len()) {
        (16, 12) => seal_or_open::<AesGcm<Aes128, U12>>(encrypt, key, nonce, payload),
        (24, 12) => seal_or_open::<AesGcm<Aes192, U12>>(encrypt, key, nonce, payload),
        (32, 12) => seal_or_open::<AesGcm<Aes256, U12>>(encrypt, key, nonce, payload),
        (16, 16) => seal_or_open::<AesGcm<Aes128, U16>>(encrypt, key, nonce, payload),
        (24, 16) => seal_or_open::<AesGcm<Aes192, U16>>(encrypt, key, nonce, payload),
        (32, 16) => seal_or_open::<AesGcm<Aes256, U16>>(encrypt, key, nonce, payload),
        _ => None,
    };
    to_array(ctx, output)
}

fn seal_or_open<C: Aead + KeyInit>(encrypt: bool, key: &[u8], nonce: &[u8], data: Payload<'_, '_>) -> Option<Vec<u8>> {
    let cipher = C::new_from_slice(key).ok()?;
    if encrypt { cipher.encrypt(nonce.into(), data) } else { cipher.decrypt(nonce.into(), data) }.ok()
}

pub fn to_array(ctx: Ctx<'_>, output: Option<Vec<u8>>) -> Result<Option<Bytes<'_>>> {
    output.map(|output| TypedArray::new_copy(ctx, output)).transpose()
}
