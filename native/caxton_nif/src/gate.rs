//! Gates, whose waiters are processes.

use crate::atoms;
use caxton_sandbox::{Gate, Ticket, lock};
use rustler::{Decoder, Env, Error, LocalPid, NifResult, Resource, ResourceArc, Term};
use std::sync::{Mutex, PoisonError, RwLock};

/// The process, and the tag that it waits for.
type Waiter = (LocalPid, i64);

/// A gate is a number and not a resource, so that a runtime outlives a reload of the NIF's module.
static GATES: RwLock<Vec<&Gate<Waiter>>> = RwLock::new(Vec::new());

#[derive(Clone, Copy)]
pub struct GateId(&'static Gate<Waiter>);

impl Decoder<'_> for GateId {
    fn decode(term: Term<'_>) -> NifResult<Self> {
        let gates = GATES.read().unwrap_or_else(PoisonError::into_inner);
        gates.get(term.decode::<usize>()?).copied().map(Self).ok_or(Error::BadArg)
    }
}

pub struct Place(GateId, Ticket);

impl Place {
    pub fn try_take(gate: GateId) -> Option<Self> {
        gate.0.try_enter().map(|ticket| Self(gate, ticket))
    }

    pub fn leave(self, env: Env<'_>) {
        // A waiter that has died gives up the place when its own resource is freed.
        self.0.0.leave(self.1, |(pid, tag)| {
            let _ = env.send(&pid, (atoms::caxton_admitted(), tag));
        });
    }
}

struct PlaceResource(Mutex<Option<Place>>);

impl PlaceResource {
    fn leave(&self, env: Env<'_>) {
        if let Some(place) = lock(&self.0).take() {
            place.leave(env);
        }
    }
}

#[rustler::resource_impl]
impl Resource for PlaceResource {
    fn destructor(self, env: Env<'_>) {
        self.leave(env);
    }
}

#[rustler::nif]
fn gate(places: usize) -> usize {
    let mut gates = GATES.write().unwrap_or_else(PoisonError::into_inner);
    gates.push(Box::leak(Box::new(Gate::new(places))));
    gates.len() - 1
}

/// Unless it says that the caller entered, `{:caxton_admitted, tag}` follows.
#[rustler::nif]
fn enter(env: Env<'_>, gate: GateId, tag: i64) -> (bool, ResourceArc<PlaceResource>) {
    let (ticket, entered) = gate.0.enter((env.pid(), tag));
    (entered, ResourceArc::new(PlaceResource(Mutex::new(Some(Place(gate, ticket))))))
}

#[rustler::nif]
fn leave(env: Env<'_>, place: ResourceArc<PlaceResource>) -> rustler::Atom {
    place.leave(env);
    atoms::ok()
}
