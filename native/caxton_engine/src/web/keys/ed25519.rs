//! Ed25519. A public key's one part is `x`, and a private key also has `d`.

use super::{Family, Parts, Scheme};
use crate::host;
use ed25519_dalek::{
    Signature, Signer, SigningKey, VerifyingKey,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes},
};

pub struct Ed25519;

impl Family for Ed25519 {
    fn generate(&self, _bits: usize) -> Option<Parts> {
        let mut secret = [0; 32];
        host::random(&mut secret);
        Some(private_parts(SigningKey::from_bytes(&secret)))
    }

    fn decode(&self, format: &str, data: &[u8]) -> Option<Parts> {
        let key = match format {
            "pkcs8" => return SigningKey::from_pkcs8_der(data).ok().map(private_parts),
            "spki" => VerifyingKey::from_public_key_der(data).ok()?,
            _ => public(&[data])?,
        };
        Some(vec![key.to_bytes().to_vec()])
    }

    fn encode(&self, format: &str, parts: &[&[u8]]) -> Option<Vec<u8>> {
        let public = public(parts)?;
        match format {
            // OpenSSL reads only the form that lacks the public key.
            "pkcs8" => {
                let secret_key = private(parts).filter(|key| key.verifying_key() == public)?.to_bytes();
                Some(KeypairBytes { secret_key, public_key: None }.to_pkcs8_der().ok()?.as_bytes().to_vec())
            }
            "spki" => Some(public.to_public_key_der().ok()?.into_vec()),
            _ => Some(public.to_bytes().to_vec()),
        }
    }

    fn sign(&self, _: Scheme<'_>, parts: &[&[u8]], data: &[u8]) -> Option<Vec<u8>> {
        Some(private(parts)?.sign(data).to_vec())
    }

    fn verify(&self, _: Scheme<'_>, parts: &[&[u8]], data: &[u8], signature: &[u8]) -> Option<()> {
        public(parts)?.verify_strict(data, &Signature::from_slice(signature).ok()?).ok()
    }
}

fn public(parts: &[&[u8]]) -> Option<VerifyingKey> {
    VerifyingKey::try_from(*parts.first()?).ok()
}

fn private(parts: &[&[u8]]) -> Option<SigningKey> {
    SigningKey::try_from(*parts.get(1)?).ok()
}

fn private_parts(key: SigningKey) -> Parts {
    vec![key.verifying_key().to_bytes().to_vec(), key.to_bytes().to_vec()]
}
