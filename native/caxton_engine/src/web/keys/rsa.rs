//! RSA. A public key's parts are `n` and `e`. A private key goes on with `d`, `p`, `q`, `dp`, `dq` and `qi`.

use super::{Family, HostRandom, Parts, Scheme};
use crate::web::crypto::with_hash;
use rsa::{
    BigUint, Oaep, Pkcs1v15Sign, Pss, RsaPrivateKey, RsaPublicKey,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey},
    traits::{PrivateKeyParts, PublicKeyParts},
};
use sha2::Digest;

pub struct Rsa;

impl Family for Rsa {
    fn generate(&self, bits: usize) -> Option<Parts> {
        private_parts(&RsaPrivateKey::new(&mut HostRandom, bits).ok()?)
    }

    fn decode(&self, format: &str, data: &[u8]) -> Option<Parts> {
        match format {
            "pkcs8" => private_parts(&RsaPrivateKey::from_pkcs8_der(data).ok()?),
            "spki" => RsaPublicKey::from_public_key_der(data).ok().map(|key| to_parts(&[key.n(), key.e()])),
            _ => None,
        }
    }

    fn encode(&self, format: &str, parts: &[&[u8]]) -> Option<Vec<u8>> {
        match format {
            "pkcs8" => Some(private(parts)?.to_pkcs8_der().ok()?.as_bytes().to_vec()),
            "spki" => Some(public(parts)?.to_public_key_der().ok()?.into_vec()),
            _ => None,
        }
    }

    fn sign(&self, Scheme { hash, salt }: Scheme<'_>, parts: &[&[u8]], data: &[u8]) -> Option<Vec<u8>> {
        let key = private(parts)?;
        with_hash!(hash, H => match salt {
            Some(salt) => key.sign_with_rng(&mut HostRandom, Pss::new_blinded_with_salt::<H>(salt), &H::digest(data)),
            None => key.sign_with_rng(&mut HostRandom, Pkcs1v15Sign::new::<H>(), &H::digest(data)),
        })
        .ok()
    }

    fn verify(&self, Scheme { hash, salt }: Scheme<'_>, parts: &[&[u8]], data: &[u8], signature: &[u8]) -> Option<()> {
        let key = public(parts)?;
        with_hash!(hash, H => match salt {
            Some(salt) => key.verify(Pss::new_with_salt::<H>(salt), &H::digest(data), signature),
            None => key.verify(Pkcs1v15Sign::new::<H>(), &H::digest(data), signature),
        })
        .ok()
    }
}

pub fn oaep(parts: &[&[u8]], hash: &str, label: &str, data: &[u8]) -> Option<Vec<u8>> {
    let padding = with_hash!(hash, H => Oaep::new_with_label::<H, _>(label));
    match parts {
        [_, _] => public(parts)?.encrypt(&mut HostRandom, padding, data).ok(),
        _ => private(parts)?.decrypt_blinded(&mut HostRandom, padding, data).ok(),
    }
}

fn public(parts: &[&[u8]]) -> Option<RsaPublicKey> {
    let [n, e] = parts.first_chunk()?.map(BigUint::from_bytes_be);
    RsaPublicKey::new(n, e).ok()
}

fn private(parts: &[&[u8]]) -> Option<RsaPrivateKey> {
    let [n, e, d, p, q] = parts.first_chunk()?.map(BigUint::from_bytes_be);
    RsaPrivateKey::from_components(n, e, d, vec![p, q]).ok()
}

fn private_parts(key: &RsaPrivateKey) -> Option<Parts> {
    let [p, q] = key.primes() else { return None };
    Some(to_parts(&[key.n(), key.e(), key.d(), p, q, key.dp()?, key.dq()?, &key.crt_coefficient()?]))
}

fn to_parts(numbers: &[&BigUint]) -> Parts {
    numbers.iter().map(|number| number.to_bytes_be()).collect()
}
