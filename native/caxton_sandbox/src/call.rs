//! A call, run in slices.
//!
//! The guest yields whenever it has used a little fuel, and [`Call::run`] then
//! looks at the clock. So slicing needs no ticker, and no epoch checks in the code.

use crate::{
    Caps, Engine, Fault, Kind, Log, Meter, Mode, Snapshot,
    code::Form,
    entry,
    fault::refusal,
    guest::{self, Exchange, FUEL_BETWEEN_YIELDS, Guest, Inputs, Locality, Seed, Time, World, pause, take_paused},
    instance::Instance,
    json, lock,
};
use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

/// A heavy call runs only on the slow lane. One instruction can fill a whole memory, so a call with more memory than
/// this is heavy from the start.
const LIGHT_MEMORY: usize = 5 << 20;
/// Keeping a turn's globals copies its memory. A copy of up to this size is not counted, so it is never refused.
const SMALL_CAPTURE: usize = 4 << 20;
const LIGHT_OVERLAY: usize = 1 << 20;
const LIGHT_INPUT: usize = 64 << 10;
/// How a list begins and ends on the wire.
const LIST: u8 = 0x9f;
const END: u8 = 0xff;

pub struct Job {
    pub mode: Mode,
    /// The snapshot to start from. `None` means the engine with no program in it.
    pub snapshot: Option<Arc<Snapshot>>,
    pub caps: Caps,
    pub input: Vec<u8>,
    pub state: Vec<u8>,
    pub context: Vec<u8>,
    pub locality: Locality,
    /// Whether the guest is to have `fetch`. Elixir checks each request, whatever this says.
    pub may_fetch: bool,
    pub seed: Seed,
    pub time: Time,
    pub meter: Meter,
}

#[derive(Default)]
pub struct Outcome {
    pub result: Vec<u8>,
    /// `None` if the turn never looked at its state.
    pub state: Option<Vec<u8>>,
    pub effects: Vec<Vec<u8>>,
    /// The memory that a turn with `keep` left.
    pub snapshot: Option<Snapshot>,
}

/// Where a slice runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// On a thread that must be given back within a millisecond.
    Quick,
    Slow,
}

pub enum Step {
    /// There is more to do. A call that [`Call::is_heavy`] can do it only on the slow lane.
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
    /// How often it has used the fuel between two yields.
    yields: u64,
    time_run: Duration,
}

impl Call {
    pub fn new(engine: &'static Engine, mut job: Job) -> Self {
        let snapshot = job.snapshot.take().unwrap_or_else(|| engine.bare.clone());
        let mut exchange = Exchange::default();
        exchange.heavy = matches!(job.mode, Mode::Load(_))
            || snapshot.code.heavy
            || (job.mode == Mode::Turn { keep: true } && !snapshot.code.tables.is_empty())
            || snapshot.memory() > LIGHT_MEMORY
            || snapshot.overlay_footprint() > LIGHT_OVERLAY
            // The host may turn any other input into JSON, which it does in one step.
            || job.input.len() > if matches!(job.mode, Mode::Run { script: false, .. }) { LIGHT_INPUT } else { LIGHT_INPUT / 2 };
        exchange.meter = std::mem::take(&mut job.meter);
        let exchange = Arc::new(Mutex::new(exchange));
        let running = Box::pin(execute(engine, snapshot, job, exchange.clone()));
        Self { running, exchange, yields: 0, time_run: Duration::ZERO }
    }

    /// Must not be called again once it has given `Done`.
    pub fn run(&mut self, lane: Lane) -> Step {
        let started = Instant::now();
        let step = self.run_until(lane, started + Duration::from_micros(if lane == Lane::Quick { 300 } else { 1_000 }));
        if matches!(step, Step::Done(_)) {
            return step;
        }
        self.time_run += started.elapsed();
        lock(&self.exchange).meter.add_stacks(self.time_run).map_or_else(|fault| Step::Done(Err(fault)), |()| step)
    }

    fn run_until(&mut self, lane: Lane, end: Instant) -> Step {
        let must_leave = |exchange: &Exchange| lane == Lane::Quick && exchange.heavy;
        if must_leave(&lock(&self.exchange)) {
            return Step::Yield;
        }
        take_paused();
        loop {
            if let Poll::Ready(result) = self.running.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return Step::Done(result);
            }
            let mut exchange = lock(&self.exchange);
            if let Some(milliseconds) = exchange.waiting.take() {
                let milliseconds = (milliseconds >= 0.0).then_some(milliseconds);
                return Step::Wait { requests: exchange.take_requests(), milliseconds };
            }
            self.yields += u64::from(!take_paused());
            if must_leave(&exchange) || Instant::now() >= end {
                return Step::Yield;
            }
        }
    }

    pub fn is_heavy(&self) -> bool {
        lock(&self.exchange).heavy
    }

    /// Answers a request of `request_size` bytes with `[id, ok, value]` on the wire.
    pub fn answer(&mut self, request_size: usize, answer: Vec<u8>) {
        lock(&self.exchange).answer(request_size, answer);
    }

    /// Returns the fuel used. Until the call has ended, that is rounded down to the fuel between two yields.
    pub fn fuel(&self) -> u64 {
        lock(&self.exchange).fuel.unwrap_or(self.yields * FUEL_BETWEEN_YIELDS)
    }

    /// Returns the bytes that count against `max_memory`.
    pub fn memory(&self) -> usize {
        lock(&self.exchange).memory
    }

    /// Returns the bytes that its meter began with and has reserved since.
    pub fn reserved(&self) -> usize {
        lock(&self.exchange).meter.reserved()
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
    let Job { mode, caps, mut input, state, context, locality, may_fetch, seed, time, .. } = job;
    let fault = |error: &wasmtime::Error| Fault::from_error(error, caps.fuel);
    let form = &snapshot.code.form;
    lock(&exchange).meter.add(input.len() + state.len() + context.len())?;
    // A command that is an agent reads each message's content, and writes its reply's.
    let command_turn = form.is_command() && matches!(mode, Mode::Turn { .. });
    let json_streams = mode == Mode::Run { script: true, raw: false };
    if command_turn && input.first() != Some(&LIST) {
        return Ok(Outcome::default());
    } else if command_turn {
        input = guest::abi::field(&input, "content")?;
    } else if json_streams {
        input = json::from_wire(&input)?;
    }
    let bytes_out = command_turn || matches!(mode, Mode::Run { script: true, .. } | Mode::Run { raw: true, .. });
    let inputs = Inputs { input, state, context, locality, may_fetch };
    let guest = Guest::new(caps, inputs, bytes_out, World::new(seed, time), exchange.clone());

    // An element segment that lies outside its table is found only when the module is first instantiated.
    let cannot_start = |error: wasmtime::Error| {
        Some(fault(&error))
            .filter(|fault| !(snapshot.blank && fault.kind == Kind::Trap))
            .unwrap_or_else(|| refusal(&error))
    };
    if ends_with_capture(mode, form) {
        engine.prepare_capture(&snapshot).map_err(cannot_start)?;
    }
    let mut instance = Instance::new(&snapshot, guest).await.map_err(cannot_start)?;
    if engine.pooled && snapshot.code.stack > 0 {
        // SAFETY: a pooled memory never moves. `instance` lives until this future ends, and the meter reads the stack
        // only between two polls of it.
        unsafe { lock(&exchange).meter.watch_stack(&instance.memory()[..snapshot.code.stack]) };
    }
    let ended = entry::enter(&mut instance, &snapshot, mode).await;
    let fuel_left = instance.store.get_fuel().map_err(|error| fault(&error))?;
    let fuel = caps.fuel - fuel_left.saturating_sub(instance.store.data().fuel_owed());
    lock(&exchange).fuel = Some(fuel);
    snapshot.note_size(instance.memory().len());
    if lock(&exchange).heavy {
        // The remaining work takes time in proportion to the memory, so it must move to the slow lane.
        pause().await;
    }
    let bytecode = match ended.map_err(|error| fault(&error)) {
        Ok(bytecode) => bytecode,
        Err(thrown) if thrown.kind == Kind::JsError => {
            // To the guest, a store call happens at once, so a later exception does not undo it.
            lock(&exchange).keep_only_store_requests();
            hand_over_requests(&exchange).await;
            return Err(thrown);
        }
        Err(other) => return Err(other),
    };
    hand_over_requests(&exchange).await;

    let outputs = std::mem::take(&mut instance.store.data_mut().outputs);
    let mut outcome =
        Outcome { result: outputs.result, state: outputs.state, effects: outputs.effects, snapshot: None };
    match mode {
        Mode::Load(id) => {
            let mut loaded = engine.capture(&snapshot, &mut instance).await.map_err(|error| fault(&error))?;
            loaded.bytecode = bytecode.unwrap_or_default();
            engine.remember(id, loaded, instance.memory(), outcome.result.clone(), fuel);
        }
        _ if command_turn && !outcome.result.trim_ascii().is_empty() => {
            outcome.effects.push([&[LIST][..], b"\x66return", &read_stdout(&outcome.result)?, &[END]].concat());
        }
        Mode::Turn { keep: true } if !command_turn => {
            let copied = instance.memory().len().saturating_sub(snapshot.code.stack + SMALL_CAPTURE);
            lock(&exchange).meter.add(copied)?;
            outcome.snapshot = Some(engine.capture(&snapshot, &mut instance).await.map_err(|error| fault(&error))?);
        }
        _ if json_streams => outcome.result = read_stdout(&outcome.result)?,
        _ => {}
    }
    Ok(outcome)
}

fn ends_with_capture(mode: Mode, form: &Form) -> bool {
    match mode {
        Mode::Load(_) => true,
        Mode::Turn { keep } => keep && !form.is_command(),
        Mode::Run { .. } => false,
    }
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

/// Parses a script's output. Empty output counts as `null`.
fn read_stdout(stdout: &[u8]) -> Result<Vec<u8>, Fault> {
    json::to_wire(if stdout.trim_ascii().is_empty() { b"null" } else { stdout }).map_err(|why| {
        Fault::new(
            Kind::InvalidOutput,
            format!("the script's output is not JSON: {why}; for bytes, use encoding: :raw"),
        )
    })
}
