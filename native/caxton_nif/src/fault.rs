//! Converts a fault to `Caxton.Native.fault()`.

use crate::atoms;
use caxton_sandbox::{Fault, Kind};
use rustler::{Encoder, Env, Term};

pub fn fault_term<'a>(env: Env<'a>, fault: &Fault) -> Term<'a> {
    let kind = match fault.kind {
        Kind::Syntax => atoms::syntax(),
        Kind::FuelExhausted => atoms::fuel_exhausted(),
        Kind::Oom => atoms::oom(),
        Kind::StackOverflow => atoms::stack_overflow(),
        Kind::JsError if fault.retry => atoms::js_error(),
        Kind::JsError => atoms::final_js_error(),
        Kind::Trap => atoms::trap(),
        Kind::InvalidInput => atoms::invalid_input(),
        Kind::InvalidOutput => atoms::invalid_output(),
        Kind::InputTooLarge => atoms::input_too_large(),
        Kind::OutputTooLarge => atoms::output_too_large(),
        Kind::Overloaded | Kind::Refused => atoms::overloaded(),
    };
    (kind, &fault.message, Some(&fault.stack).filter(|stack| !stack.is_empty())).encode(env)
}
