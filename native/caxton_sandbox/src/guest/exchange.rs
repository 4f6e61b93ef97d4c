use crate::{Fault, Kind, Meter};
use caxton_wire::{Item, Reader};
use std::collections::VecDeque;

/// How many of a call's requests are served at once. The rest wait their turn.
const MAX_SERVED: usize = 64;
const MAX_QUEUED: usize = 10_000;

const MAX_LINES: usize = 100;
const MAX_LINE_BYTES: usize = 8 << 10;
const MAX_LOG_BYTES: usize = 32 << 10;
const WARNING: u32 = 2;

#[derive(Debug, PartialEq, Eq)]
pub struct Log {
    /// Debug, info, warning or error, from 0.
    pub level: u32,
    pub line: String,
}

/// What passes between a suspended guest and whoever drives it.
#[derive(Default)]
pub struct Exchange {
    /// Once this is set, the call must not run on a normal scheduler.
    pub heavy: bool,
    /// The guest has just asked to wait this many milliseconds.
    pub waiting: Option<f64>,
    pub answers: VecDeque<Vec<u8>>,
    pub logs: Vec<Log>,
    /// The fuel that it used, once it has ended.
    pub fuel: Option<u64>,
    /// The bytes that count against `max_memory`.
    pub memory: usize,
    pub meter: Meter,
    /// The most bytes of requests that it has had at once.
    most_request_bytes: usize,
    log_bytes: usize,
    queued: VecDeque<Vec<u8>>,
    queued_bytes: usize,
    /// The sizes of the requests being served.
    served: Vec<usize>,
}

impl Exchange {
    /// The bytes of all the requests that have no answer yet.
    pub fn request_bytes(&self) -> usize {
        self.queued_bytes + self.served.iter().sum::<usize>()
    }

    pub fn request(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        if self.queued.len() == MAX_QUEUED {
            return Err(Fault::new(
                Kind::OutputTooLarge,
                format!("more than {MAX_QUEUED} host calls are waiting at once"),
            ));
        }
        let request_bytes = self.request_bytes() + bytes.len();
        self.meter.add(request_bytes.saturating_sub(self.most_request_bytes))?;
        self.most_request_bytes = self.most_request_bytes.max(request_bytes);
        self.queued_bytes += bytes.len();
        self.queued.push_back(bytes.into());
        Ok(())
    }

    /// Drops the queued requests that are not store calls.
    pub fn keep_only_store_requests(&mut self) {
        self.queued.retain(|request| is_store_request(request));
        self.queued_bytes = self.queued.iter().map(Vec::len).sum();
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.served.len() + self.queued.len() <= MAX_SERVED
    }

    pub fn take_requests(&mut self) -> Vec<Vec<u8>> {
        let count = self.queued.len().min(MAX_SERVED - self.served.len());
        let requests: Vec<_> = self.queued.drain(..count).collect();
        for request in &requests {
            self.queued_bytes -= request.len();
            self.served.push(request.len());
        }
        requests
    }

    /// `size` is that of the request which this answers.
    pub fn answer(&mut self, size: usize, bytes: Vec<u8>) {
        if let Some(index) = self.served.iter().position(|&served| served == size) {
            self.served.swap_remove(index);
            self.answers.push_back(bytes);
        }
    }

    /// Adds a log line, and returns whether there is room for another.
    pub fn log(&mut self, level: u32, bytes: &[u8]) -> bool {
        if self.log_bytes == usize::MAX {
            return false;
        }
        if self.logs.len() == MAX_LINES || self.log_bytes >= MAX_LOG_BYTES {
            self.log_bytes = usize::MAX;
            self.logs.push(Log { level: WARNING, line: "the rest of this call's log is left out".into() });
            return false;
        }
        let mut line = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_LINE_BYTES + 1)]).into_owned();
        if line.len() > MAX_LINE_BYTES {
            line.truncate(line.floor_char_boundary(MAX_LINE_BYTES - 4));
            line.push('…');
        }
        self.log_bytes += line.len();
        self.logs.push(Log { level: level.min(3), line });
        true
    }
}

/// A request is a list of its id, its operation and the arguments.
fn is_store_request(request: &[u8]) -> bool {
    let mut reader = Reader::new(request);
    matches!([(); 3].map(|()| reader.item()), [Ok(Item::List), Ok(Item::Int(_)), Ok(Item::Text("store"))])
}
