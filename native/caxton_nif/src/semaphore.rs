//! Semaphores whose waiters are BEAM processes.

use crate::{
    atoms,
    scheduler::{self, Waiter},
};
use caxton_sandbox::lock;
use caxton_tenants::{Semaphore, SemaphoreTicket};
use rustler::{Atom, Env, Resource, ResourceArc, Term};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
};

type Shared = Mutex<Semaphore<Waiter>>;

/// A semaphore exists while anyone holds or awaits its permits. Elixir knows it only by name, so nothing that Elixir
/// keeps is lost when the NIF's module is reloaded.
static SEMAPHORES: Mutex<BTreeMap<String, Weak<Shared>>> = Mutex::new(BTreeMap::new());

fn find_or_create(name: &str, permits: usize) -> Arc<Shared> {
    let mut semaphores = lock(&SEMAPHORES);
    semaphores.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
        let semaphore = Arc::new(Mutex::new(Semaphore::new(permits)));
        semaphores.retain(|_, other| other.strong_count() > 0);
        semaphores.insert(name.into(), Arc::downgrade(&semaphore));
        semaphore
    })
}

struct Permits(Mutex<Option<(Arc<Shared>, SemaphoreTicket)>>);

impl Permits {
    fn release(&self, env: Env<'_>) {
        let Some((semaphore, ticket)) = lock(&self.0).take() else { return };
        // Waiters are woken under the lock, so one that has left the queue is never woken afterwards.
        let mut semaphore = lock(&semaphore);
        for waiter in semaphore.release(ticket) {
            waiter.wake(env);
        }
    }
}

#[rustler::resource_impl]
impl Resource for Permits {
    fn destructor(self, env: Env<'_>) {
        self.release(env);
    }
}

/// Returns whether `count` permits were free. If not, the caller is sent `{:caxton_admitted, tag}` once it has them.
#[rustler::nif]
fn acquire_permits(
    semaphore: (&str, usize),
    tenant: Option<String>,
    count: usize,
    tag: Term<'_>,
) -> (bool, ResourceArc<Permits>) {
    let weight = tenant.as_deref().and_then(|name| scheduler::with(|scheduler| scheduler.limits(Some(name)).weight));
    let semaphore = find_or_create(semaphore.0, semaphore.1.max(1));
    let (ticket, granted) = lock(&semaphore).acquire(tenant, weight.unwrap_or(1), count, || Waiter::new(tag));
    (granted, ResourceArc::new(Permits(Mutex::new(Some((semaphore, ticket))))))
}

#[rustler::nif]
fn release_permits(env: Env<'_>, permits: ResourceArc<Permits>) -> Atom {
    permits.release(env);
    atoms::ok()
}
