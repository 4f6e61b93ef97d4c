//! Keeps a client, and so a pool of connections, for each way of reaching servers.

use crate::{
    Failure, lock,
    tls::{self, File},
};
use lru::LruCache;
use reqwest::{Client, Proxy, redirect, retry};
use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroUsize,
    sync::{LazyLock, Mutex},
    time::Duration,
};
use url::Url;

const KEPT: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A request fails if the server closes its connection just as it is reused. Many servers do that after five seconds.
const MAX_IDLE_TIME: Duration = Duration::from_secs(4);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Route {
    /// A file of the authorities to trust, in place of the system's.
    pub authorities: Option<String>,
    /// A file with our certificate and its key.
    pub identity: Option<String>,
    pub proxy: Option<String>,
    /// If there are any, the connection goes to one of these, and the host's name is not looked up.
    pub addresses: Vec<IpAddr>,
    pub decompress: bool,
    pub connect_timeout: Option<Duration>,
}

/// The addresses are part of the key, so no request uses a connection to an address that was not checked for it.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    route: Route,
    pinned_host: Option<String>,
    secure: bool,
    /// A renewed certificate makes a new client.
    files: [Option<File>; 2],
}

static CLIENTS: LazyLock<Mutex<LruCache<Key, Client>>> = LazyLock::new(|| Mutex::new(LruCache::new(KEPT)));

pub fn get(route: Route, url: &Url) -> Result<Client, Failure> {
    let secure = url.scheme() == "https" || route.proxy.as_ref().is_some_and(|proxy| proxy.starts_with("https:"));
    let file = |path: &Option<String>| path.as_deref().filter(|_| secure).map(File::find).transpose();
    let files = [file(&route.authorities)?, file(&route.identity)?];
    let pinned_host = url.domain().filter(|_| !route.addresses.is_empty()).map(String::from);
    let key = Key { route, pinned_host, secure, files };
    if let Some(client) = lock(&CLIENTS).get(&key) {
        return Ok(client.clone());
    }
    let client = build(&key)?;
    lock(&CLIENTS).put(key, client.clone());
    Ok(client)
}

fn build(Key { route, pinned_host, secure, files: [authorities, identity] }: &Key) -> Result<Client, Failure> {
    let tls = if *secure { tls::config(authorities.as_ref(), identity.as_ref())? } else { tls::unused()? };
    let mut builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(redirect::Policy::none())
        .retry(retry::never())
        .no_proxy()
        .gzip(route.decompress)
        .deflate(route.decompress)
        .brotli(route.decompress)
        .pool_idle_timeout(MAX_IDLE_TIME)
        .pool_max_idle_per_host(if route.addresses.is_empty() { 64 } else { 8 });
    if let Some(proxy) = &route.proxy {
        builder = builder.proxy(Proxy::all(proxy)?);
    }
    if let Some(timeout) = route.connect_timeout {
        builder = builder.connect_timeout(timeout);
    }
    if let Some(host) = pinned_host {
        let addresses: Vec<_> = route.addresses.iter().map(|&address| SocketAddr::new(address, 0)).collect();
        builder = builder.resolve_to_addrs(host, &addresses);
    }
    Ok(builder.build()?)
}
