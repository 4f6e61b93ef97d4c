//! ECDSA. A public key's parts are `x` and `y`, and a private key also has `d`.

use super::{Family, HostRandom, Parts, Scheme};
use crate::web::crypto::with_hash;
use p256::{
    ecdsa::signature::hazmat::{PrehashSigner, PrehashVerifier},
    elliptic_curve::sec1::ToEncodedPoint,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey},
};
use sha2::Digest;

/// The first byte of a point that has both its coordinates.
const UNCOMPRESSED: &[u8] = &[4];

/// A short digest is padded, because the crates refuse one of less than half the curve's size.
fn digest(hash: &str, data: &[u8], size: usize) -> Vec<u8> {
    let digest = with_hash!(hash, H => H::digest(data).to_vec());
    [vec![0; size.saturating_sub(digest.len())], digest].concat()
}

macro_rules! curve {
    ($name:ident, $curve:ident, $size:literal) => {
        pub struct $name;

        impl $name {
            fn public(parts: &[&[u8]]) -> Option<$curve::PublicKey> {
                let &[x, y] = parts.first_chunk()?;
                $curve::PublicKey::from_sec1_bytes(&[UNCOMPRESSED, x, y].concat()).ok()
            }

            fn private(parts: &[&[u8]]) -> Option<$curve::SecretKey> {
                $curve::SecretKey::from_slice(parts.get(2)?).ok()
            }

            fn public_parts(key: $curve::PublicKey) -> Parts {
                key.to_encoded_point(false).as_bytes()[1..].chunks($size).map(Vec::from).collect()
            }

            fn private_parts(key: $curve::SecretKey) -> Parts {
                [Self::public_parts(key.public_key()), vec![key.to_bytes().to_vec()]].concat()
            }
        }

        impl Family for $name {
            fn generate(&self, _bits: usize) -> Option<Parts> {
                Some(Self::private_parts($curve::SecretKey::random(&mut HostRandom)))
            }

            fn decode(&self, format: &str, data: &[u8]) -> Option<Parts> {
                match format {
                    "pkcs8" => $curve::SecretKey::from_pkcs8_der(data).ok().map(Self::private_parts),
                    "spki" => $curve::PublicKey::from_public_key_der(data).ok().map(Self::public_parts),
                    _ => $curve::PublicKey::from_sec1_bytes(data).ok().map(Self::public_parts),
                }
            }

            fn encode(&self, format: &str, parts: &[&[u8]]) -> Option<Vec<u8>> {
                let public = Self::public(parts)?;
                match format {
                    "pkcs8" => {
                        let key = Self::private(parts).filter(|key| key.public_key() == public)?;
                        Some(key.to_pkcs8_der().ok()?.as_bytes().to_vec())
                    }
                    "spki" => Some(public.to_public_key_der().ok()?.into_vec()),
                    _ => Some(public.to_encoded_point(false).as_bytes().to_vec()),
                }
            }

            fn sign(&self, scheme: Scheme<'_>, parts: &[&[u8]], data: &[u8]) -> Option<Vec<u8>> {
                let key = $curve::ecdsa::SigningKey::from(Self::private(parts)?);
                let signature: $curve::ecdsa::Signature = key.sign_prehash(&digest(scheme.hash, data, $size)).ok()?;
                Some(signature.to_vec())
            }

            fn verify(&self, scheme: Scheme<'_>, parts: &[&[u8]], data: &[u8], signature: &[u8]) -> Option<()> {
                let signature = $curve::ecdsa::Signature::from_slice(signature).ok()?;
                let key = $curve::ecdsa::VerifyingKey::from(Self::public(parts)?);
                key.verify_prehash(&digest(scheme.hash, data, $size), &signature).ok()
            }
        }
    };
}

curve!(P256, p256, 32);
curve!(P384, p384, 48);
