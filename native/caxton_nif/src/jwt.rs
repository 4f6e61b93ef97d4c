use crate::decode;
use rustler::{Binary, Env, Term};

/// The rules and the claims are JSON text.
#[rustler::nif(schedule = "DirtyCpu")]
fn verify_jwt<'a>(env: Env<'a>, token: Binary<'a>, rules: Binary<'a>) -> Result<Term<'a>, String> {
    // The error could quote a key.
    let rules = serde_json::from_slice(&rules).map_err(|_| "the rules cannot be read")?;
    let claims = caxton_jwt::verify(&token, &rules).map_err(|error| error.to_string())?;
    Ok(decode::binary(env, claims.to_string().as_bytes()))
}
