//! The HTTP client. It runs on threads of its own, and reads a body only as fast as its caller asks for it.
//!
//! It follows no redirect and repeats no request. It has no timeout but the one for connecting: the caller ends a
//! [`Transfer`] by dropping it.

mod clients;
mod crypto;
mod failure;
mod slots;
mod tls;

pub use clients::Route;
pub use failure::{Failure, Reason};
pub use url::Url;

use reqwest::Response;
use std::{
    net::IpAddr,
    sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tokio::{
    runtime::{Builder, Runtime},
    sync::Notify,
    task::AbortHandle,
    time::{Instant, timeout_at},
};

/// A piece of a body ends once it has this many bytes.
const PIECE: usize = 128 << 10;
/// A piece also ends this long after it began. So a small body comes whole with its head, and a slow one is not held up.
const LINGER: Duration = Duration::from_millis(1);

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
    Builder::new_multi_thread().worker_threads(threads).thread_name("caxton_http").enable_all().build()
});

pub type Headers = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Request {
    pub method: String,
    pub url: String,
    pub headers: Headers,
    pub body: Option<Vec<u8>>,
    pub route: Route,
    /// For a guest's request, the name of its tenant. Guests share a bounded number of connections.
    pub tenant: Option<String>,
}

pub struct Piece {
    pub bytes: Vec<u8>,
    pub last: bool,
}

pub enum Event {
    Addresses(Vec<IpAddr>),
    Head { status: u16, headers: Headers, piece: Piece },
    Body(Piece),
    Failed(Failure),
}

/// Takes the one event that was asked for.
pub type Listener = Box<dyn FnOnce(Event) + Send>;

#[derive(Default)]
struct Shared {
    listener: Mutex<Option<Listener>>,
    asked: Notify,
}

impl Shared {
    /// The lock is held meanwhile, so that nothing is told once [`Transfer::cancel`] has returned.
    fn tell(&self, event: Event) {
        let mut listener = lock(&self.listener);
        if let Some(listener) = listener.take() {
            listener(event);
        }
    }
}

/// A request or a lookup that is under way.
pub struct Transfer {
    shared: Arc<Shared>,
    task: Option<AbortHandle>,
}

impl Transfer {
    /// The listener gets the response's head, or a failure.
    pub fn start(request: Request, listener: Listener) -> Self {
        Self::spawn(listener, |shared| async move { exchange(request, &shared).await })
    }

    /// The listener gets the addresses of a name, or a failure.
    pub fn resolve(name: String, listener: Listener) -> Self {
        Self::spawn(listener, |_| async move {
            let found = tokio::net::lookup_host((name, 0)).await.map_err(|error| Failure::unsent(&error))?;
            Ok(Event::Addresses(found.map(|address| address.ip()).collect()))
        })
    }

    /// `work` gives the last event.
    fn spawn<F>(listener: Listener, work: impl FnOnce(Arc<Shared>) -> F) -> Self
    where
        F: Future<Output = Result<Event, Failure>> + Send + 'static,
    {
        let shared = Arc::new(Shared { listener: Mutex::new(Some(listener)), asked: Notify::new() });
        let (work, teller) = (work(shared.clone()), shared.clone());
        let task = match &*RUNTIME {
            Ok(runtime) => {
                Some(runtime.spawn(async move { teller.tell(work.await.unwrap_or_else(Event::Failed)) }).abort_handle())
            }
            Err(error) => {
                // A listener must not be called on the caller's own thread.
                let failure = Failure::unsent(error);
                let _ = std::thread::Builder::new().spawn(move || teller.tell(Event::Failed(failure)));
                None
            }
        };
        Self { shared, task }
    }

    /// Asks for the next piece of the body, after a piece that was not the last.
    pub fn next(&self, listener: Listener) {
        *lock(&self.shared.listener) = Some(listener);
        self.shared.asked.notify_one();
    }

    pub fn cancel(&self) {
        lock(&self.shared.listener).take();
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.cancel();
    }
}

async fn exchange(request: Request, shared: &Shared) -> Result<Event, Failure> {
    let _slot = request.tenant.map(slots::take).transpose()?;
    let method = reqwest::Method::from_bytes(request.method.as_bytes()).map_err(Failure::invalid)?;
    let url = Url::parse(&request.url).map_err(Failure::invalid)?;
    let mut builder = clients::get(request.route, &url)?.request(method, url);
    for (name, value) in request.headers {
        builder = builder.header(name, value);
    }
    if let Some(body) = request.body {
        // Some servers refuse an empty body that comes with no length.
        builder = if body.is_empty() { builder.header("content-length", 0) } else { builder.body(body) };
    }
    let mut response = builder.send().await?;

    let headers = response.headers().iter().map(|(name, value)| (name.as_str().into(), value.as_bytes().into()));
    let (status, headers) = (response.status().as_u16(), headers.collect());
    let piece = gather(&mut response, Vec::new()).await?;
    let mut last = piece.last;
    let mut event = Event::Head { status, headers, piece };
    while !last {
        shared.tell(event);
        shared.asked.notified().await;
        let piece = match response.chunk().await? {
            Some(first) => gather(&mut response, first.into()).await?,
            None => Piece { bytes: Vec::new(), last: true },
        };
        last = piece.last;
        event = Event::Body(piece);
    }
    Ok(event)
}

/// Adds to `bytes` what arrives at once.
async fn gather(response: &mut Response, mut bytes: Vec<u8>) -> reqwest::Result<Piece> {
    let deadline = Instant::now() + LINGER;
    while bytes.len() < PIECE {
        let Ok(chunk) = timeout_at(deadline, response.chunk()).await else { break };
        match chunk? {
            Some(chunk) => bytes.extend_from_slice(&chunk),
            None => return Ok(Piece { bytes, last: true }),
        }
    }
    Ok(Piece { bytes, last: false })
}

/// What is behind these locks is whole at every moment, so a panic elsewhere does not spoil it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
