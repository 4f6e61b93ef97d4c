//! Checks a JSON Web Token.

use jsonwebtoken::errors::{self, ErrorKind};
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey, Validation, decode, decode_header, get_current_timestamp, jwk::Jwk,
};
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
        result = result.or_else(|_| Ok(claims(token, &key, &validation)?));
    }
    result
}

/// Times may have fractions. The library cannot read those under serde_json's `arbitrary_precision`, which other
/// crates of the NIF turn on, so such a token's times are compared here.
fn claims(token: &[u8], key: &DecodingKey, validation: &Validation) -> errors::Result<Value> {
    let unread = match decode(token, key, validation) {
        Ok(data) => return Ok(data.claims),
        Err(error) => error,
    };
    if !matches!(unread.kind(), ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_)) {
        return Err(unread);
    }
    let mut timeless = validation.clone();
    timeless.required_spec_claims.remove("exp");
    (timeless.validate_exp, timeless.validate_nbf) = (false, false);
    let claims: Value = decode(token, key, &timeless)?.claims;

    let (now, leeway) = (get_current_timestamp() as f64, LEEWAY_SECONDS as f64);
    match (claims["exp"].as_f64(), claims.get("nbf").map_or(Some(0.0), Value::as_f64)) {
        (Some(end), Some(_)) if end < now - leeway => Err(ErrorKind::ExpiredSignature.into()),
        (Some(_), Some(start)) if start > now + leeway => Err(ErrorKind::ImmatureSignature.into()),
        (Some(_), Some(_)) => Ok(claims),
        _ => Err(unread),
    }
}
