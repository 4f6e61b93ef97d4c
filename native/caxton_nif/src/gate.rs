//! Gates, whose waiters are processes.

use crate::atoms;
use caxton_sandbox::{Gate, Ticket, lock};
use rustler::{Env, LocalPid, Resource, ResourceArc};
use std::sync::Mutex;

/// The process, and the tag that it waits for.
type Waiter = (LocalPid, i64);

pub struct GateResource(Gate<Waiter>);

#[rustler::resource_impl]
impl Resource for GateResource {}

pub struct Place(ResourceArc<GateResource>, Ticket);

impl Place {
    pub fn try_take(gate: ResourceArc<GateResource>) -> Option<Self> {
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
fn gate(places: usize) -> ResourceArc<GateResource> {
    ResourceArc::new(GateResource(Gate::new(places)))
}

/// Unless it says that the caller entered, `{:caxton_admitted, tag}` follows.
#[rustler::nif]
fn enter(env: Env<'_>, gate: ResourceArc<GateResource>, tag: i64) -> (bool, ResourceArc<PlaceResource>) {
    let (ticket, entered) = gate.0.enter((env.pid(), tag));
    (entered, ResourceArc::new(PlaceResource(Mutex::new(Some(Place(gate, ticket))))))
}

#[rustler::nif]
fn leave(env: Env<'_>, place: ResourceArc<PlaceResource>) -> rustler::Atom {
    place.leave(env);
    atoms::ok()
}
