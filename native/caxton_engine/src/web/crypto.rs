use super::bytes;
use crate::host;
use hmac::{Hmac, Mac};
use rquickjs::{Ctx, Result, TypedArray};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};

type Bytes<'js> = TypedArray<'js, u8>;

/// Evaluates `$body` with `$hash` as the named type. `js/crypto.js` checks the name.
macro_rules! with_hash {
    ($name:expr, $hash:ident => $body:expr) => {
        match $name {
            "SHA-1" => with_hash!(@ Sha1, $hash => $body),
            "SHA-256" => with_hash!(@ Sha256, $hash => $body),
            "SHA-384" => with_hash!(@ Sha384, $hash => $body),
            _ => with_hash!(@ Sha512, $hash => $body),
        }
    };
    (@ $type:ty, $hash:ident => $body:expr) => {{
        type $hash = $type;
        $body.to_vec()
    }};
}

pub fn random(ctx: Ctx<'_>, length: usize) -> Result<Bytes<'_>> {
    let mut buffer = vec![0; length];
    host::random(&mut buffer);
    TypedArray::new_copy(ctx, buffer)
}

pub fn digest<'js>(ctx: Ctx<'js>, hash: String, data: Bytes<'js>) -> Result<Bytes<'js>> {
    TypedArray::new_copy(ctx, with_hash!(hash.as_str(), H => H::digest(bytes(&data))))
}

pub fn hmac<'js>(ctx: Ctx<'js>, hash: String, key: Bytes<'js>, data: Bytes<'js>) -> Result<Bytes<'js>> {
    let tag = with_hash!(hash.as_str(), H => {
        let mac = Hmac::<H>::new_from_slice(bytes(&key)).expect("HMAC takes any key");
        mac.chain_update(bytes(&data)).finalize().into_bytes()
    });
    TypedArray::new_copy(ctx, tag)
}
