//! Checks bearer tokens.

use crate::{atoms, decode};
use caxton_jwt::{Reason, Refusal, Rules};
use caxton_sandbox::json;
use rustler::{Atom, Binary, Env, Term};

/// The rules and the claims are JSON text.
#[rustler::nif(schedule = "DirtyCpu")]
fn verify_jwt<'a>(env: Env<'a>, token: Binary<'a>, rules: Binary<'a>) -> Result<Term<'a>, (Atom, String)> {
    let claims = match json::to_value(&rules).ok().and_then(Rules::from_json) {
        Some(rules) => caxton_jwt::verify(&token, &rules),
        // The parser's own error is left out, because it could quote a key.
        None => Err(Refusal::new(Reason::Invalid, "the rules cannot be read")),
    };
    claims.map(|claims| decode::binary(env, &claims)).map_err(|refusal| (tag(refusal.reason), refusal.message))
}

fn tag(reason: Reason) -> Atom {
    match reason {
        Reason::NoKey => atoms::no_key(),
        Reason::WrongCurve => atoms::wrong_curve(),
        Reason::Invalid => atoms::invalid(),
    }
}
