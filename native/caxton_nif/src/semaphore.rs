//! Semaphores whose waiters are BEAM processes.

use crate::atoms;
use caxton_sandbox::{Semaphore, Ticket, lock};
use rustler::{Atom, Decoder, Env, Error, LocalPid, NifResult, Resource, ResourceArc, Term};
use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError, RwLock},
};

/// A process, and the tag of the message that it waits for.
type Waiter = (LocalPid, i64);

/// Elixir holds a semaphore as an index into this list and not as a resource, so that a runtime outlives a reload of
/// the NIF's module. A semaphore takes under 100 bytes and is never freed, which spares each call a reference count.
static SEMAPHORES: RwLock<Vec<&Semaphore<Waiter>>> = RwLock::new(Vec::new());

/// The indexes of the semaphores that the whole node shares, by name.
static SHARED: Mutex<BTreeMap<String, usize>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy)]
pub struct SemaphoreRef(&'static Semaphore<Waiter>);

impl Decoder<'_> for SemaphoreRef {
    fn decode(term: Term<'_>) -> NifResult<Self> {
        let semaphores = SEMAPHORES.read().unwrap_or_else(PoisonError::into_inner);
        semaphores.get(term.decode::<usize>()?).copied().map(Self).ok_or(Error::BadArg)
    }
}

pub struct Permit {
    semaphore: &'static Semaphore<Waiter>,
    ticket: Ticket,
}

impl Permit {
    pub fn try_acquire(SemaphoreRef(semaphore): SemaphoreRef) -> Option<Self> {
        semaphore.try_acquire().map(|ticket| Self { semaphore, ticket })
    }

    pub fn release(self, env: Env<'_>) {
        // If the next waiter has died, the destructor of its own resource passes the permit on.
        self.semaphore.release(self.ticket, |(pid, tag)| {
            let _ = env.send(&pid, (atoms::caxton_admitted(), tag));
        });
    }
}

struct PermitResource(Mutex<Option<Permit>>);

impl PermitResource {
    fn release(&self, env: Env<'_>) {
        if let Some(permit) = lock(&self.0).take() {
            permit.release(env);
        }
    }
}

#[rustler::resource_impl]
impl Resource for PermitResource {
    fn destructor(self, env: Env<'_>) {
        self.release(env);
    }
}

fn create(permits: usize) -> usize {
    let mut semaphores = SEMAPHORES.write().unwrap_or_else(PoisonError::into_inner);
    semaphores.push(Box::leak(Box::new(Semaphore::new(permits))));
    semaphores.len() - 1
}

#[rustler::nif]
fn semaphore(permits: usize) -> usize {
    create(permits)
}

/// Returns the node's one semaphore of this name. The first caller creates it.
#[rustler::nif]
fn shared_semaphore(name: String, permits: usize) -> usize {
    *lock(&SHARED).entry(name).or_insert_with(|| create(permits))
}

/// Returns whether a permit was free. If none was, the caller is sent `{:caxton_admitted, tag}` once it has one.
#[rustler::nif]
fn acquire_permit(env: Env<'_>, semaphore: SemaphoreRef, tag: i64) -> (bool, ResourceArc<PermitResource>) {
    let SemaphoreRef(semaphore) = semaphore;
    let (ticket, acquired) = semaphore.acquire((env.pid(), tag));
    (acquired, ResourceArc::new(PermitResource(Mutex::new(Some(Permit { semaphore, ticket })))))
}

#[rustler::nif]
fn release_permit(env: Env<'_>, permit: ResourceArc<PermitResource>) -> Atom {
    permit.release(env);
    atoms::ok()
}
