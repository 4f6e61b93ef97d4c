//! The boundary between the BEAM and `caxton_sandbox`: terms in, terms out.
//!
//! Work whose length depends on its data has two NIFs. The one for normal
//! schedulers gives `:slow` if the data is large, and `Caxton.Native`'s callers
//! then turn to the one for dirty schedulers.

mod atoms;
mod call;
mod decode;
mod encode;
mod engine;
mod gate;
mod schema;
mod value;

rustler::init!("Elixir.Caxton.Native");
