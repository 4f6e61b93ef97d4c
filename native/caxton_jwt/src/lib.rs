//! Checks a JSON Web Token.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::errors::{self, ErrorKind};
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind, Validation, decode, decode_header, get_current_timestamp,
    jwk::Jwk,
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

const LEEWAY_SECONDS: u64 = 5;

#[derive(Deserialize)]
pub struct Rules {
    algorithms: Vec<Algorithm>,
    issuer: String,
    audience: String,
    /// JSON Web Keys. A key that cannot be read is skipped.
    #[serde(skip)]
    keys: Vec<Value>,
    pem: Option<String>,
}

impl Rules {
    pub fn from_json(mut json: Value) -> Option<Self> {
        // The keys are moved, because deserializing a `Value` takes a map with serde_json's private key for a number.
        let keys = std::mem::take(json.get_mut("keys")?.as_array_mut()?);
        Some(Self { keys, ..Self::deserialize(json).ok()? })
    }
}

pub enum Reason {
    /// No key has the token's id and suits its algorithm.
    NoKey,
    /// The key is of another elliptic curve than the token's algorithm.
    WrongCurve,
    Invalid,
}

/// Why a token is refused.
pub struct Refusal {
    pub reason: Reason,
    pub message: String,
}

impl Refusal {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

impl From<errors::Error> for Refusal {
    fn from(error: errors::Error) -> Self {
        let reason = match error.kind() {
            ErrorKind::InvalidEcdsaKey => Reason::WrongCurve,
            _ => Reason::Invalid,
        };
        Self::new(reason, error.to_string())
    }
}

#[derive(Deserialize)]
struct Times {
    exp: f64,
    #[serde(default)]
    nbf: f64,
}

/// Returns the claims, as the JSON text that was signed.
pub fn verify(token: &[u8], rules: &Rules) -> Result<Vec<u8>, Refusal> {
    let header = decode_header(token)?;
    if !rules.algorithms.contains(&header.alg) {
        return Err(Refusal::new(Reason::Invalid, "its algorithm is not allowed"));
    }
    let mut validation = Validation::new(header.alg);
    validation.set_required_spec_claims(&["exp", "iss", "aud"]);
    validation.set_issuer(&[&rules.issuer]);
    validation.set_audience(&[&rules.audience]);
    (validation.validate_nbf, validation.leeway) = (true, LEEWAY_SECONDS);

    let keys = rules.keys.iter().filter(|key| may_verify(key, header.alg)).filter_map(|key| Jwk::deserialize(key).ok());
    let keys =
        keys.filter(|key| key.common.key_id.is_none() || header.kid.is_none() || key.common.key_id == header.kid);
    let pem = rules.pem.as_ref().and_then(|pem| match header.alg.family() {
        AlgorithmFamily::Rsa => DecodingKey::from_rsa_pem(pem.as_bytes()).ok(),
        AlgorithmFamily::Ec => DecodingKey::from_ec_pem(pem.as_bytes()).ok(),
        AlgorithmFamily::Ed => DecodingKey::from_ed_pem(pem.as_bytes()).ok(),
        // A PEM key is public, so it must never serve as the secret of an HMAC.
        _ => None,
    });
    let mut result = Err(Refusal::new(Reason::NoKey, "no key fits it"));
    for key in keys
        .filter_map(|key| DecodingKey::from_jwk(&key).ok())
        .chain(pem)
        .filter(|key| key.family() == header.alg.family())
    {
        result = result.or_else(|_| {
            if is_short_rsa(&key) {
                return Err(Refusal::new(Reason::Invalid, "its RSA key has fewer than 2048 bits"));
            }
            Ok(check(token, &key, &validation)?)
        });
    }
    result?;
    Ok(payload(token)?)
}

/// Whether a JSON Web Key's own marks, of which each is optional, let it verify a signature of this algorithm.
fn may_verify(key: &Value, algorithm: Algorithm) -> bool {
    // Ed25519 is the newer name of EdDSA on that curve.
    let is_algorithm = |name: &Value| {
        Algorithm::deserialize(name).ok() == Some(algorithm) || (name == "Ed25519" && algorithm == Algorithm::EdDSA)
    };
    key.get("use").is_none_or(|purpose| purpose == "sig")
        && key.get("key_ops").is_none_or(|all| all.as_array().is_some_and(|all| all.iter().any(|one| one == "verify")))
        && key.get("alg").is_none_or(is_algorithm)
}

fn is_short_rsa(key: &DecodingKey) -> bool {
    let modulus = match key.kind() {
        _ if key.family() != AlgorithmFamily::Rsa => return false,
        DecodingKeyKind::RsaModulusExponent { n, .. } => n.as_slice(),
        // In DER, a sequence whose first integer is the modulus. Both have lengths of two bytes, unless they are short.
        DecodingKeyKind::SecretOrDer(der) => match der.as_slice() {
            [0x30, 0x82, _, _, 0x02, 0x82, high, low, rest @ ..] => {
                rest.get(..usize::from(u16::from_be_bytes([*high, *low]))).unwrap_or_default()
            }
            _ => &[],
        },
    };
    let bits = |first: usize| 8 * (modulus.len() - first) - modulus[first].leading_zeros() as usize;
    modulus.iter().position(|&byte| byte != 0).map_or(0, bits) < 2048
}

/// Checks the token against one key.
///
/// Times may have fractions. The library cannot read those under serde_json's `arbitrary_precision`, which other
/// crates of the NIF turn on, so such a token's times are compared here.
fn check(token: &[u8], key: &DecodingKey, validation: &Validation) -> errors::Result<()> {
    let Err(error) = decode::<IgnoredAny>(token, key, validation) else { return Ok(()) };
    if !matches!(error.kind(), ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_)) {
        return Err(error);
    }
    let mut without_times = validation.clone();
    without_times.required_spec_claims.remove("exp");
    (without_times.validate_exp, without_times.validate_nbf) = (false, false);
    decode::<IgnoredAny>(token, key, &without_times)?;

    let Ok(times) = serde_json::from_slice::<Times>(&payload(token)?) else { return Err(error) };
    let (now, leeway) = (get_current_timestamp() as f64, LEEWAY_SECONDS as f64);
    if times.exp < now - leeway {
        Err(ErrorKind::ExpiredSignature.into())
    } else if times.nbf > now + leeway {
        Err(ErrorKind::ImmatureSignature.into())
    } else {
        Ok(())
    }
}

fn payload(token: &[u8]) -> errors::Result<Vec<u8>> {
    let encoded = token.split(|&byte| byte == b'.').nth(1).ok_or(ErrorKind::InvalidToken)?;
    URL_SAFE_NO_PAD.decode(encoded).map_err(|_| ErrorKind::InvalidToken.into())
}
