//! Counts waiting mail against the bounds on memory.

use crate::{
    atoms,
    scheduler::{self, refusal_term},
};
use caxton_sandbox::drop_in_background;
use caxton_tenants::{Refusal, Resting, TenantId};
use rustler::{Atom, Binary, Encoder, Env, Resource, ResourceArc, Term};

fn try_hold(tenant: Option<&str>, bytes: usize) -> Result<TenantId, Refusal> {
    scheduler::with(|scheduler| {
        let id = scheduler.tenant(tenant);
        scheduler.try_hold_mail(id, bytes).map(|()| id)
    })
}

/// Returns `nil`, or the refusal.
#[rustler::nif]
fn try_hold_mail<'a>(env: Env<'a>, tenant: Option<&str>, bytes: usize) -> Option<Term<'a>> {
    try_hold(tenant, bytes).err().map(|refusal| refusal_term(env, refusal))
}

/// Counts mail that cannot be refused, or frees some if `bytes` is negative.
#[rustler::nif]
fn adjust_mail(env: Env<'_>, tenant: Option<&str>, bytes: isize) -> Atom {
    scheduler::change(env, |scheduler, now| {
        let id = scheduler.tenant(tenant);
        match usize::try_from(bytes) {
            Ok(bytes) => scheduler.hold(id, Resting::Mail, bytes),
            Err(_) => scheduler.free(id, Resting::Mail, bytes.unsigned_abs(), now),
        }
    });
    atoms::ok()
}

struct SharedMail {
    tenant: TenantId,
    bytes: Box<[u8]>,
}

#[rustler::resource_impl]
impl Resource for SharedMail {
    fn destructor(self, env: Env<'_>) {
        scheduler::change(env, |scheduler, now| scheduler.free(self.tenant, Resting::Mail, self.bytes.len(), now));
        drop_in_background(self.bytes);
    }
}

/// Returns a copy of a binary that counts once, for as long as any process refers to it. The caller must use the
/// dirty NIF for a large one.
#[rustler::nif]
fn share_mail<'a>(env: Env<'a>, tenant: Option<&str>, bytes: Binary<'a>) -> Term<'a> {
    share(env, tenant, &bytes)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn share_mail_slow<'a>(env: Env<'a>, tenant: Option<&str>, bytes: Binary<'a>) -> Term<'a> {
    share(env, tenant, &bytes)
}

fn share<'a>(env: Env<'a>, tenant: Option<&str>, bytes: &[u8]) -> Term<'a> {
    if bytes.is_empty() {
        return (atoms::ok(), "").encode(env);
    }
    let shared =
        try_hold(tenant, bytes.len()).map(|tenant| ResourceArc::new(SharedMail { tenant, bytes: bytes.into() }));
    shared.map(|shared| shared.make_binary(env, |mail| &mail.bytes)).map_err(|why| refusal_term(env, why)).encode(env)
}
