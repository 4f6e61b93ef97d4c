//! The HTTP client. Each event goes as `{:caxton_http, id, event}` to the process that asked for it.
//!
//! A transfer ends when no process holds its resource any more, and so when its caller dies.

use crate::decode::binary;
use caxton_http::{Event, Listener, Reason, Request, Route, Transfer, Url};
use rustler::{Atom, Binary, Encoder, Env, Error, NifMap, NifResult, OwnedEnv, Resource, ResourceArc, Term};
use std::{panic::AssertUnwindSafe, time::Duration};

rustler::atoms!(caxton_http, addresses, head, body, failed, invalid, timeout, tls, too_many_requests, unreachable, ok);

/// A transfer has only locks that survive a panic.
pub struct Handle(AssertUnwindSafe<Transfer>);

#[rustler::resource_impl]
impl Resource for Handle {}

#[derive(NifMap)]
struct Given<'a> {
    method: String,
    url: String,
    headers: Vec<(Binary<'a>, Binary<'a>)>,
    body: Option<Binary<'a>>,
    cacertfile: Option<String>,
    certfile: Option<String>,
    proxy: Option<String>,
    addresses: Vec<String>,
    decompress: bool,
    connect_timeout: Option<u64>,
    tenant: Option<String>,
}

#[rustler::nif]
fn http_start(env: Env<'_>, id: i64, request: Given<'_>) -> NifResult<ResourceArc<Handle>> {
    start(env, id, request)
}

/// For a body that is too large to copy on a normal scheduler.
#[rustler::nif(schedule = "DirtyIo")]
fn http_start_slow(env: Env<'_>, id: i64, request: Given<'_>) -> NifResult<ResourceArc<Handle>> {
    start(env, id, request)
}

fn start(env: Env<'_>, id: i64, given: Given<'_>) -> NifResult<ResourceArc<Handle>> {
    let addresses = given.addresses.iter().map(|address| address.parse().map_err(|_| Error::BadArg));
    let route = Route {
        authorities: given.cacertfile,
        identity: given.certfile,
        proxy: given.proxy,
        addresses: addresses.collect::<NifResult<_>>()?,
        decompress: given.decompress,
        connect_timeout: given.connect_timeout.map(Duration::from_millis),
    };
    let request = Request {
        method: given.method,
        url: given.url,
        headers: given.headers.iter().map(|(name, value)| (name.to_vec(), value.to_vec())).collect(),
        body: given.body.map(|body| body.to_vec()),
        route,
        tenant: given.tenant,
    };
    Ok(ResourceArc::new(Handle(AssertUnwindSafe(Transfer::start(request, listener(env, id))))))
}

#[rustler::nif]
fn http_resolve(env: Env<'_>, id: i64, name: String) -> ResourceArc<Handle> {
    ResourceArc::new(Handle(AssertUnwindSafe(Transfer::resolve(name, listener(env, id)))))
}

#[rustler::nif]
fn http_next(env: Env<'_>, id: i64, handle: ResourceArc<Handle>) -> Atom {
    handle.0.next(listener(env, id));
    ok()
}

#[rustler::nif]
fn http_cancel(handle: ResourceArc<Handle>) -> Atom {
    handle.0.cancel();
    ok()
}

#[derive(NifMap)]
struct Parsed {
    href: String,
    scheme: String,
    host: String,
    port: u16,
    credentials: bool,
}

/// Reads a URL as the client does, and drops its fragment. Returns `nil` if it is not the URL of a host.
#[rustler::nif]
fn parse_url(text: &str, base: Option<&str>) -> Option<Parsed> {
    let base = base.and_then(|base| Url::parse(base).ok());
    let mut url = Url::options().base_url(base.as_ref()).parse(text).ok()?;
    url.set_fragment(None);
    Some(Parsed {
        scheme: url.scheme().into(),
        host: url.host_str()?.trim_matches(['[', ']']).into(),
        port: url.port_or_known_default()?,
        credentials: !url.username().is_empty() || url.password().is_some(),
        href: url.into(),
    })
}

fn listener(env: Env<'_>, id: i64) -> Listener {
    let pid = env.pid();
    // Sending fails only if the process has died.
    Box::new(move |event| _ = OwnedEnv::new().send_and_clear(&pid, |env| (caxton_http(), id, term(env, event))))
}

fn term(env: Env<'_>, event: Event) -> Term<'_> {
    match event {
        Event::Addresses(found) => (addresses(), Vec::from_iter(found.iter().map(ToString::to_string))).encode(env),
        Event::Head { status, headers, piece } => {
            let headers = Vec::from_iter(headers.iter().map(|(name, value)| (binary(env, name), binary(env, value))));
            (head(), status, headers, binary(env, &piece.bytes), piece.last).encode(env)
        }
        Event::Body(piece) => (body(), binary(env, &piece.bytes), piece.last).encode(env),
        Event::Failed(failure) => {
            let reason = match failure.reason {
                Reason::Invalid => invalid(),
                Reason::Timeout => timeout(),
                Reason::Tls => tls(),
                Reason::TooManyRequests => too_many_requests(),
                Reason::Unreachable => unreachable(),
            };
            (failed(), reason, failure.message, failure.unsent).encode(env)
        }
    }
}
