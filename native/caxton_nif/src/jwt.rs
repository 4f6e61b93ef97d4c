//! Checks bearer tokens.

use crate::decode;
use caxton_jwt::Rules;
use caxton_sandbox::json;
use rustler::{Binary, Env, Term};

/// The rules and the claims are JSON text.
#[rustler::nif(schedule = "DirtyCpu")]
fn verify_jwt<'a>(env: Env<'a>, token: Binary<'a>, rules: Binary<'a>) -> Result<Term<'a>, String> {
    // The parser's own error is left out, because it could quote a key.
    let rules = json::to_value(&rules).ok().and_then(Rules::from_json).ok_or("the rules cannot be read")?;
    let claims = caxton_jwt::verify(&token, &rules).map_err(|error| error.to_string())?;
    Ok(decode::binary(env, &claims))
}
