//! Permits for the CPU, and admissions of calls that had to wait.
//!
//! A permit is made in the process that waits for it, and stays there. So it is released when that process dies.

use crate::{
    atoms,
    scheduler::{self, Waiter},
};
use caxton_sandbox::{Mode, Snapshot, drop_in_background, lock};
use caxton_tenants::{CpuPermit, Demand, Ticket, Work};
use rustler::{Atom, Env, Error, NifResult, NifUnitEnum, Resource, ResourceArc, Term};
use std::sync::{Arc, Mutex};

/// What a call starts from. A call that waits keeps it, so that its program cannot be evicted meanwhile.
pub type Origin = (Mode, Option<Arc<Snapshot>>);

#[derive(NifUnitEnum)]
enum Slice {
    Quick,
    Young,
    Old,
}

impl From<Slice> for Work {
    fn from(slice: Slice) -> Self {
        match slice {
            Slice::Quick => Self::Quick,
            Slice::Young => Self::Young,
            Slice::Old => Self::Old,
        }
    }
}

enum Held {
    Cpu(CpuPermit),
    /// A call that was refused, and has not joined the queue.
    Refused(Demand, Origin),
    Admission(Ticket, Origin),
}

pub struct Permit(Mutex<Option<Held>>);

impl Permit {
    fn new(held: Held) -> ResourceArc<Self> {
        ResourceArc::new(Self(Mutex::new(Some(held))))
    }

    pub fn refused(demand: Demand, origin: Origin) -> ResourceArc<Self> {
        Self::new(Held::Refused(demand, origin))
    }

    /// Returns what an admitted call starts from.
    pub fn origin(&self) -> NifResult<Origin> {
        match &*lock(&self.0) {
            Some(Held::Admission(_, origin)) => Ok(origin.clone()),
            _ => Err(Error::BadArg),
        }
    }

    /// Hands the admission over to the call that starts.
    pub fn take_ticket(&self) -> NifResult<Ticket> {
        match lock(&self.0).take_if(|held| matches!(held, Held::Admission(..))) {
            Some(Held::Admission(ticket, _)) => Ok(ticket),
            _ => Err(Error::BadArg),
        }
    }

    fn release(&self, env: Env<'_>) {
        let Some(held) = lock(&self.0).take() else { return };
        match held {
            Held::Cpu(permit) => scheduler::change(env, |scheduler, now| scheduler.release_cpu(permit, now)),
            Held::Refused(_, origin) => drop_in_background(origin),
            Held::Admission(ticket, origin) => {
                scheduler::change(env, |scheduler, now| scheduler.release(ticket, 0, 0, now));
                drop_in_background(origin);
            }
        }
    }
}

#[rustler::resource_impl]
impl Resource for Permit {
    fn destructor(self, env: Env<'_>) {
        self.release(env);
    }
}

/// This and the next two return whether the permit is granted. If not, the caller gets `{:caxton_admitted, tag}` later.
#[rustler::nif]
fn acquire_cpu(env: Env<'_>, tenant: Option<&str>, slice: Slice, tag: Term<'_>) -> (bool, ResourceArc<Permit>) {
    let (permit, granted) = scheduler::change(env, |scheduler, now| {
        let id = scheduler.tenant(tenant);
        scheduler.acquire_cpu(id, slice.into(), now, || Waiter::new(tag))
    });
    (granted, Permit::new(Held::Cpu(permit)))
}

#[rustler::nif]
fn renew_cpu(env: Env<'_>, permit: ResourceArc<Permit>, slice: Slice, tag: Term<'_>) -> NifResult<bool> {
    let mut held = lock(&permit.0);
    let Some(Held::Cpu(old)) = held.take_if(|held| matches!(held, Held::Cpu(_))) else { return Err(Error::BadArg) };
    let (new, granted) =
        scheduler::change(env, |scheduler, now| scheduler.renew_cpu(old, slice.into(), now, || Waiter::new(tag)));
    *held = Some(Held::Cpu(new));
    Ok(granted)
}

/// Queues a call that `start` has refused.
#[rustler::nif]
fn await_admission(
    env: Env<'_>,
    tenant: Option<&str>,
    refused: ResourceArc<Permit>,
    tag: Term<'_>,
) -> NifResult<(bool, ResourceArc<Permit>)> {
    let Some(Held::Refused(demand, origin)) = lock(&refused.0).take_if(|held| matches!(held, Held::Refused(..))) else {
        return Err(Error::BadArg);
    };
    let (ticket, granted) = scheduler::change(env, |scheduler, now| {
        let id = scheduler.tenant(tenant);
        scheduler.admit(id, demand, now, || Waiter::new(tag))
    });
    Ok((granted, Permit::new(Held::Admission(ticket, origin))))
}

#[rustler::nif]
fn release_permit(env: Env<'_>, permit: ResourceArc<Permit>) -> Atom {
    permit.release(env);
    atoms::ok()
}
