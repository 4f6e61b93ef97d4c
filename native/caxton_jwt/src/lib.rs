//! Checks a JSON Web Token.

use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation, decode, decode_header, jwk::Jwk};
use serde::Deserialize;
use serde_json::Value;
use std::error::Error;

const LEEWAY_SECONDS: u64 = 5;

#[derive(Deserialize)]
pub struct Rules {
    algorithms: Vec<Algorithm>,
    issuer: String,
    audience: String,
    /// JSON Web Keys, of which those that cannot be read are passed over.
    keys: Vec<Value>,
    pem: Option<String>,
}

/// Gives the claims.
pub fn verify(token: &[u8], rules: &Rules) -> Result<Value, Box<dyn Error>> {
    let header = decode_header(token)?;
    if !rules.algorithms.contains(&header.alg) {
        return Err("its algorithm is not allowed".into());
    }
    let mut validation = Validation::new(header.alg);
    validation.set_required_spec_claims(&["exp", "iss", "aud"]);
    validation.set_issuer(&[&rules.issuer]);
    validation.set_audience(&[&rules.audience]);
    (validation.validate_nbf, validation.leeway) = (true, LEEWAY_SECONDS);

    let keys = rules.keys.iter().filter_map(|key| Jwk::deserialize(key).ok());
    let keys =
        keys.filter(|key| key.common.key_id.is_none() || header.kid.is_none() || key.common.key_id == header.kid);
    let pem = rules.pem.as_ref().and_then(|pem| match header.alg.family() {
        AlgorithmFamily::Rsa => DecodingKey::from_rsa_pem(pem.as_bytes()).ok(),
        AlgorithmFamily::Ec => DecodingKey::from_ec_pem(pem.as_bytes()).ok(),
        AlgorithmFamily::Ed => DecodingKey::from_ed_pem(pem.as_bytes()).ok(),
        // A public key is no secret.
        _ => None,
    });
    let mut result = Err("no key fits it".into());
    for key in keys
        .filter_map(|key| DecodingKey::from_jwk(&key).ok())
        .chain(pem)
        .filter(|key| key.family() == header.alg.family())
    {
        result = result.or_else(|_| Ok(decode(token, &key, &validation)?.claims));
    }
    result
}
