//! The memory that an agent keeps between turns.

use crate::{
    atoms, decode, engine,
    scheduler::{self, Waiter},
};
use caxton_sandbox::{Snapshot, drop_in_background, lock};
use caxton_tenants::{Resting, Scheduler, TenantId};
use rustler::{Atom, Binary, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::sync::{Arc, Mutex};

pub struct Globals {
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    /// The tenant whose memory they count against, and with how many bytes.
    charge: Option<(TenantId, usize)>,
}

impl Globals {
    /// Holds the snapshot of a program that is about to be loaded.
    pub fn uncounted(snapshot: Snapshot) -> ResourceArc<Self> {
        ResourceArc::new(Self { snapshot: Mutex::new(Some(Arc::new(snapshot))), charge: None })
    }

    pub fn counted(snapshot: Snapshot, tenant: impl FnOnce(&mut Scheduler<Waiter>) -> TenantId) -> ResourceArc<Self> {
        let bytes = snapshot.overlay_bytes() + size_of::<Snapshot>();
        let tenant = scheduler::with(|scheduler| {
            let tenant = tenant(scheduler);
            scheduler.hold(tenant, Resting::Globals, bytes);
            tenant
        });
        ResourceArc::new(Self { snapshot: Mutex::new(Some(Arc::new(snapshot))), charge: Some((tenant, bytes)) })
    }

    pub fn get(term: Term<'_>) -> NifResult<Arc<Snapshot>> {
        lock(&term.decode::<ResourceArc<Self>>()?.snapshot).clone().ok_or(Error::BadArg)
    }

    fn release(&self, env: Env<'_>) {
        let Some(snapshot) = lock(&self.snapshot).take() else { return };
        drop_in_background(snapshot);
        if let Some((tenant, bytes)) = self.charge {
            scheduler::change(env, |scheduler, now| scheduler.free(tenant, Resting::Globals, bytes, now));
        }
    }
}

#[rustler::resource_impl]
impl Resource for Globals {
    fn destructor(self, env: Env<'_>) {
        self.release(env);
    }
}

/// The collector cannot see how large globals are, so those that are replaced are freed by hand.
#[rustler::nif]
fn release(env: Env<'_>, globals: ResourceArc<Globals>) -> Atom {
    globals.release(env);
    atoms::ok()
}

#[rustler::nif(schedule = "DirtyCpu")]
fn export_globals<'a>(env: Env<'a>, globals: Term<'a>) -> NifResult<Result<Term<'a>, String>> {
    let exported = engine::get().ok_or(Error::BadArg)?.export(&*Globals::get(globals)?);
    Ok(exported.map(|bytes| decode::binary(env, &bytes)).map_err(|error| error.to_string()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn import_globals<'a>(
    id: Term<'a>,
    bytes: Binary<'a>,
    tenant: Option<&str>,
) -> NifResult<Result<ResourceArc<Globals>, String>> {
    let imported = engine::get().ok_or(Error::BadArg)?.import(&engine::program_id(id)?, &bytes);
    let count = |snapshot| Globals::counted(snapshot, |scheduler| scheduler.tenant(tenant));
    Ok(imported.map(count).map_err(|error| error.to_string()))
}
