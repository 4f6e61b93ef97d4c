//! The memory that an agent keeps between turns.

use crate::{atoms, decode, engine};
use caxton_sandbox::{Snapshot, drop_in_background, lock};
use rustler::{Atom, Binary, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::sync::{Arc, Mutex};

pub struct Globals(Mutex<Option<Arc<Snapshot>>>);

impl Globals {
    pub fn new(snapshot: Snapshot) -> ResourceArc<Self> {
        ResourceArc::new(Self(Mutex::new(Some(Arc::new(snapshot)))))
    }

    pub fn get(term: Term<'_>) -> NifResult<Arc<Snapshot>> {
        lock(&term.decode::<ResourceArc<Self>>()?.0).clone().ok_or(Error::BadArg)
    }

    fn release(&self) {
        lock(&self.0).take().into_iter().for_each(drop_in_background);
    }
}

#[rustler::resource_impl]
impl Resource for Globals {
    fn destructor(self, _: Env<'_>) {
        self.release();
    }
}

/// The collector cannot see how large globals are, so those that are replaced are freed by hand.
#[rustler::nif]
fn release(globals: ResourceArc<Globals>) -> Atom {
    globals.release();
    atoms::ok()
}

#[rustler::nif(schedule = "DirtyCpu")]
fn export_globals<'a>(env: Env<'a>, globals: Term<'a>) -> NifResult<Result<Term<'a>, String>> {
    let exported = engine::get().ok_or(Error::BadArg)?.export(&*Globals::get(globals)?);
    Ok(exported.map(|bytes| decode::binary(env, &bytes)).map_err(|error| error.to_string()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn import_globals<'a>(id: Term<'a>, bytes: Binary<'a>) -> NifResult<Result<ResourceArc<Globals>, String>> {
    let imported = engine::get().ok_or(Error::BadArg)?.import(&engine::program_id(id)?, &bytes);
    Ok(imported.map(Globals::new).map_err(|error| error.to_string()))
}
