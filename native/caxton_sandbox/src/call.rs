//! A call, run in slices.
//!
//! The guest yields whenever it has used a little fuel, and [`Call::run`] then
//! looks at the clock. So slicing needs no ticker, and no epoch checks in the code.

use crate::{
    Engine, Fault, Kind, Log, ProgramId, Snapshot,
    guest::{CONVERSION, Exchange, Guest, Inputs, LIGHT_COPYING, World, pause},
    instance::Instance,
    json, lock,
};
use caxton_wire::abi::{STACK_BYTES, mode};
use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

/// One instruction can fill a whole memory, so a larger one is heavy from the start.
const LIGHT_MEMORY: usize = STACK_BYTES + (5 << 20);
const LIGHT_OVERLAY: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Caps {
    pub fuel: u64,
    pub max_memory: usize,
    pub max_output: usize,
}

impl Caps {
    pub const UNLIMITED: Self = Self { fuel: u64::MAX, max_memory: usize::MAX, max_output: usize::MAX };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The input is source. Runs its top level, and caches the program.
    Load(ProgramId),
    /// Calls the default export, or runs the script. With `raw` the input and the
    /// result are bytes, and otherwise values on the wire.
    Run { script: bool, raw: bool },
    /// The input is a message or an event.
    Turn { keep: bool },
}

pub struct Job {
    pub mode: Mode,
    /// The bare engine if there is none.
    pub snapshot: Option<Arc<Snapshot>>,
    pub caps: Caps,
    pub input: Vec<u8>,
    pub state: Vec<u8>,
    pub context: Vec<u8>,
    pub seed: Option<u64>,
    /// Fixes the clock, in Unix milliseconds.
    pub now: Option<u64>,
}

#[derive(Default)]
pub struct Outcome {
    pub result: Vec<u8>,
    /// `None` if the turn never looked at its state.
    pub state: Option<Vec<u8>>,
    pub effects: Vec<Vec<u8>>,
    /// The memory that a turn with `keep` left.
    pub snapshot: Option<Snapshot>,
    pub fuel: u64,
    pub memory: usize,
}

/// Where a slice runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// On a thread that must be given back within a millisecond.
    Quick,
    Slow,
}

pub enum Step {
    /// There is more to do, on the slow lane.
    Yield,
    /// Serve the requests, and run again after an answer or after the milliseconds.
    Wait {
        requests: Vec<Vec<u8>>,
        milliseconds: Option<f64>,
    },
    Done(Result<Outcome, Fault>),
}

type Running = Pin<Box<dyn Future<Output = Result<Outcome, Fault>> + Send>>;

/// Dropping a call frees its instance, which for a heavy one takes time.
pub struct Call {
    running: Running,
    exchange: Arc<Mutex<Exchange>>,
}

impl Call {
    pub fn new(engine: &'static Engine, mut job: Job) -> Self {
        let snapshot = job.snapshot.take().unwrap_or_else(|| engine.bare.clone());
        let mut exchange = Exchange::default();
        exchange.heavy = matches!(job.mode, Mode::Load(_))
            || snapshot.size > LIGHT_MEMORY
            || snapshot.overlay_footprint() > LIGHT_OVERLAY
            || job.input.len() > LIGHT_COPYING / CONVERSION * 2;
        let exchange = Arc::new(Mutex::new(exchange));
        Self { running: Box::pin(execute(engine, snapshot, job, exchange.clone())), exchange }
    }

    /// Must not be called again once it has given `Done`.
    pub fn run(&mut self, lane: Lane) -> Step {
        let end = Instant::now() + Duration::from_micros(if lane == Lane::Quick { 300 } else { 1_000 });
        let must_leave = |exchange: &Exchange| lane == Lane::Quick && exchange.heavy;
        if must_leave(&lock(&self.exchange)) {
            return Step::Yield;
        }
        loop {
            if let Poll::Ready(result) = self.running.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return Step::Done(result);
            }
            let mut exchange = lock(&self.exchange);
            if let Some(milliseconds) = exchange.waiting.take() {
                let milliseconds = (milliseconds >= 0.0).then_some(milliseconds);
                return Step::Wait { requests: exchange.take_requests(), milliseconds };
            }
            if must_leave(&exchange) || Instant::now() >= end {
                return Step::Yield;
            }
        }
    }

    /// Answers a request of `request_size` bytes with `[id, ok, value]` on the wire.
    pub fn answer(&mut self, request_size: usize, answer: Vec<u8>) {
        lock(&self.exchange).answer(request_size, answer);
    }

    pub fn take_logs(&mut self) -> Vec<Log> {
        std::mem::take(&mut lock(&self.exchange).logs)
    }
}

async fn execute(
    engine: &Engine,
    snapshot: Arc<Snapshot>,
    job: Job,
    exchange: Arc<Mutex<Exchange>>,
) -> Result<Outcome, Fault> {
    let Job { mode, caps, mut input, state, context, .. } = job;
    let fault = |error| Fault::from_error(&error, caps.fuel);
    let json_streams = mode == Mode::Run { script: true, raw: false };
    if json_streams {
        input = json::from_wire(&input)?;
    }
    let number = match mode {
        Mode::Load(_) => mode::LOAD,
        Mode::Run { script: true, .. } => mode::SCRIPT,
        Mode::Run { raw: true, .. } => mode::RAW,
        Mode::Run { .. } => mode::VALUE,
        Mode::Turn { keep: true } => mode::KEPT_TURN,
        Mode::Turn { .. } => mode::TURN,
    };
    let (mut world, mut seed) = (World::new(job.seed, job.now), [0; 8]);
    world.fill(&mut seed);
    let bytes_out = [mode::SCRIPT, mode::RAW].contains(&number);
    let guest = Guest::new(caps, Inputs { input, state, context }, bytes_out, world, exchange.clone());

    let mut instance = Instance::new(&engine.code, &snapshot, guest).await.map_err(fault)?;
    let clamp = |size: usize| u32::try_from(size).unwrap_or(u32::MAX);
    let arguments = (number, u64::from_le_bytes(seed), clamp(caps.max_output), clamp(caps.max_memory));
    let ended = instance.call(&engine.code.call, arguments).await;
    if lock(&exchange).heavy {
        // What is left takes time in proportion to the memory.
        pause().await;
    }
    ended.map_err(|error| fault(instance.explain(&engine.code, error)))?;
    hand_over_requests(&exchange).await;

    let outputs = std::mem::take(&mut instance.store.data_mut().outputs);
    let mut outcome = Outcome {
        result: outputs.result,
        state: outputs.state,
        effects: outputs.effects,
        snapshot: None,
        fuel: caps.fuel - instance.store.get_fuel().map_err(fault)?,
        memory: instance.memory().len() - STACK_BYTES,
    };
    match mode {
        Mode::Load(id) => {
            engine.remember(id, instance.memory(), outcome.result.clone(), outcome.fuel).await.map_err(fault)?
        }
        Mode::Turn { keep: true } => {
            outcome.snapshot = Some(engine.overlay(&snapshot, instance.memory()).await.map_err(fault)?)
        }
        _ if json_streams => outcome.result = read_stdout(&outcome.result)?,
        _ => {}
    }
    Ok(outcome)
}

/// A request that the guest did not wait for is still served.
async fn hand_over_requests(exchange: &Mutex<Exchange>) {
    loop {
        {
            let mut exchange = lock(exchange);
            if !exchange.has_queued() {
                return;
            }
            exchange.answers.clear();
            exchange.waiting = Some(if exchange.has_room() { 0.0 } else { -1.0 });
        }
        pause().await;
    }
}

/// A script that wrote nothing gave `null`.
fn read_stdout(stdout: &[u8]) -> Result<Vec<u8>, Fault> {
    json::to_wire(if stdout.trim_ascii().is_empty() { b"null" } else { stdout }).map_err(|why| {
        Fault::new(
            Kind::InvalidOutput,
            format!("the script's output is not JSON: {why}; for bytes, use encoding: :raw"),
        )
    })
}
