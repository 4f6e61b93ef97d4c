//! Starting, resuming and ending calls. `Caxton.Native` has the shapes of the terms.

use crate::{
    atoms, decode,
    encode::{self, QUICK_BYTES},
    engine,
    fault::fault_term,
    globals::Globals,
    semaphore::{Permit, SemaphoreRef},
};
use caxton_sandbox::{
    Call, Caps, Engine, Fault, Job, Kind, Lane, Mode, Outcome, Readings, Seed, Snapshot, Step, Time,
    drop_in_background, lock,
};
use rustler::{Atom, Binary, Encoder, Env, Error, NifResult, NifTuple, Resource, ResourceArc, Term};
use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

/// The most bytes that a NIF copies on a normal scheduler.
const QUICK_COPY: usize = 16 * QUICK_BYTES;

#[derive(NifTuple)]
struct Limits<'a> {
    fuel: Term<'a>,
    max_memory: usize,
    max_input: usize,
    max_output: usize,
    seed: Term<'a>,
    now: Term<'a>,
}

#[derive(NifTuple)]
struct Request<'a> {
    mode: Atom,
    /// A program's id, or kept globals. For a load, it is the program's id and the snapshot or plugin to start from.
    program: Term<'a>,
    input: Term<'a>,
    state: Binary<'a>,
    context: Binary<'a>,
    limits: Limits<'a>,
}

struct Active {
    call: Call,
    permit: Option<Permit>,
    mode: Mode,
    readings: Option<Readings>,
}

impl Active {
    /// Returns the call's logs, fuel, memory and readings of the clock.
    fn usage<'a>(&mut self, env: Env<'a>) -> Term<'a> {
        let levels = [atoms::debug(), atoms::info(), atoms::warning(), atoms::error()];
        let logs = Vec::from_iter(self.call.take_logs().into_iter().map(|log| (levels[log.level as usize], log.line)));
        let (fuel, memory) = self.call.used();
        let readings: Vec<u64> = self.readings.iter().flat_map(|readings| lock(readings).clone()).collect();
        (logs, fuel, memory, readings).encode(env)
    }
}

fn unused(env: Env<'_>) -> Term<'_> {
    (Term::list_new_empty(env), 0, 0, Term::list_new_empty(env)).encode(env)
}

struct CallResource(Mutex<Option<Active>>);

impl CallResource {
    fn cancel(&self, env: Env<'_>) {
        let Some(active) = lock(&self.0).take() else { return };
        drop_in_background(active.call);
        if let Some(permit) = active.permit {
            permit.release(env);
        }
    }
}

#[rustler::resource_impl]
impl Resource for CallResource {
    fn destructor(self, env: Env<'_>) {
        self.cancel(env);
    }
}

#[rustler::nif]
fn start<'a>(env: Env<'a>, request: Request<'a>, semaphore: Option<SemaphoreRef>) -> NifResult<Term<'a>> {
    begin(env, &request, semaphore, Lane::Quick)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn start_slow<'a>(env: Env<'a>, request: Request<'a>, semaphore: Option<SemaphoreRef>) -> NifResult<Term<'a>> {
    begin(env, &request, semaphore, Lane::Slow)
}

#[rustler::nif]
fn resume<'a>(env: Env<'a>, call: ResourceArc<CallResource>, answers: Vec<(usize, Binary<'a>)>) -> NifResult<Term<'a>> {
    if answers.iter().map(|(_, answer)| answer.len()).sum::<usize>() > QUICK_COPY {
        return Ok(atoms::slow().to_term(env));
    }
    proceed(env, call, &answers, Lane::Quick)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn resume_slow<'a>(
    env: Env<'a>,
    call: ResourceArc<CallResource>,
    answers: Vec<(usize, Binary<'a>)>,
) -> NifResult<Term<'a>> {
    proceed(env, call, &answers, Lane::Slow)
}

/// Frees the call's instance, unless it has ended, and gives its usage.
#[rustler::nif]
fn cancel(env: Env<'_>, call: ResourceArc<CallResource>) -> Term<'_> {
    let usage = lock(&call.0).as_mut().map_or_else(|| unused(env), |active| active.usage(env));
    call.cancel(env);
    usage
}

fn begin<'a>(env: Env<'a>, request: &Request<'a>, semaphore: Option<SemaphoreRef>, lane: Lane) -> NifResult<Term<'a>> {
    let started = Instant::now();
    let Some(engine) = engine::get() else { return Ok(atoms::missing().to_term(env)) };
    let Some((mode, snapshot)) = resolve(engine, request)? else { return Ok(atoms::missing().to_term(env)) };
    let input = match input(request, mode, lane) {
        Ok(input) => input,
        Err(encode::Error::Slow) => return Ok(atoms::slow().to_term(env)),
        Err(encode::Error::Refused(fault)) => return Ok(failure(env, &fault, unused(env))),
    };
    let Limits { fuel, max_memory, max_output, seed, now, .. } = request.limits;
    let caps = Caps { fuel: if atoms::infinity() == fuel { u64::MAX } else { fuel.decode()? }, max_memory, max_output };
    let (state, context) = (request.state.to_vec(), request.context.to_vec());
    let (seed, time) = (read_seed(seed)?, read_time(now)?);
    let readings = if let Time::Recorded(readings) = &time { Some(readings.clone()) } else { None };
    let permit = match semaphore.map(Permit::try_acquire) {
        Some(None) => return Ok(atoms::busy().to_term(env)),
        permit => permit.flatten(),
    };
    let call = Call::new(engine, Job { mode, snapshot, caps, input, state, context, seed, time });
    let mut active = Some(Active { call, permit, mode, readings });
    let term = match step(env, &mut active, lane) {
        Ok(done) => done,
        Err(pause) => pause.term(env, ResourceArc::new(CallResource(Mutex::new(active)))),
    };
    Ok(charged(env, lane, started, term))
}

fn read_seed(seed: Term<'_>) -> NifResult<Seed> {
    if seed.is_atom() {
        return Ok(Seed::None);
    }
    seed.decode()
        .map(Seed::Short)
        .or_else(|_| seed.decode::<Binary>()?.as_slice().try_into().map(Seed::Full).map_err(|_| Error::BadArg))
}

/// An integer fixes the clock at those milliseconds. A list holds the readings to replay.
fn read_time(now: Term<'_>) -> NifResult<Time> {
    Ok(if now.is_atom() {
        if atoms::recorded() == now { Time::Recorded(Readings::default()) } else { Time::Real }
    } else if let Ok(milliseconds) = now.decode::<u64>() {
        Time::Fixed(milliseconds.saturating_mul(1_000_000))
    } else {
        let readings: Vec<u64> = now.decode()?;
        let last = *readings.last().ok_or(Error::BadArg)?;
        Time::Replayed(Arc::new(Mutex::new(readings.into())), last)
    })
}

/// `None` when the program has to be loaded first.
fn resolve(engine: &'static Engine, request: &Request<'_>) -> NifResult<Option<(Mode, Option<Arc<Snapshot>>)>> {
    let turn = Mode::Turn { keep: request.mode == atoms::kept_turn() };
    if request.mode == atoms::load() {
        let (id, base): (Term<'_>, Term<'_>) = request.program.decode()?;
        let load = Mode::Load(engine::program_id(id)?);
        return Ok(if base.is_atom() {
            Some((load, None))
        } else if base.is_binary() {
            engine.program(&engine::program_id(base)?).map(|plugin| (load, Some(engine.snapshot(plugin))))
        } else {
            Some((load, Some(Globals::get(base)?)))
        });
    }
    if !request.program.is_binary() {
        return Ok(Some((turn, Some(Globals::get(request.program)?))));
    }
    let id = engine::program_id(request.program)?;
    Ok(engine.program(&id).map(|program| {
        let raw = request.mode == atoms::raw();
        let mode = if raw || request.mode == atoms::json() { Mode::Run { script: program.script, raw } } else { turn };
        (mode, Some(engine.snapshot(program)))
    }))
}

fn input(request: &Request<'_>, mode: Mode, lane: Lane) -> Result<Vec<u8>, encode::Error> {
    let (limit, others) = (request.limits.max_input, request.state.len() + request.context.len());
    let refuse = |fault| Err(encode::Error::Refused(fault));
    let too_slow = |bytes: usize| lane == Lane::Quick && bytes > QUICK_COPY;
    if let Mode::Run { raw: false, .. } = mode {
        return if too_slow(others) {
            Err(encode::Error::Slow)
        } else {
            encode::term(request.input, "input", 0, limit, lane)
        };
    }
    let Ok(bytes) = request.input.decode::<Binary>() else {
        return refuse(Fault::new(Kind::InvalidInput, "with encoding: :raw, the input must be a binary"));
    };
    // Only a run's input is checked here. Elixir has checked the size of source and of messages.
    if matches!(mode, Mode::Run { .. }) && bytes.len() > limit {
        return refuse(Fault::too_large(Kind::InputTooLarge, "the input", limit));
    }
    if too_slow(bytes.len() + others) { Err(encode::Error::Slow) } else { Ok(bytes.to_vec()) }
}

fn proceed<'a>(
    env: Env<'a>,
    call: ResourceArc<CallResource>,
    answers: &[(usize, Binary<'a>)],
    lane: Lane,
) -> NifResult<Term<'a>> {
    let started = Instant::now();
    // The call is taken out of its lock, so that `cancel` never waits for a slice.
    let mut active = lock(&call.0).take();
    let running = active.as_mut().ok_or(Error::BadArg)?;
    for (request_size, answer) in answers {
        running.call.answer(*request_size, answer.to_vec());
    }
    let stepped = step(env, &mut active, lane);
    *lock(&call.0) = active;
    Ok(charged(env, lane, started, stepped.unwrap_or_else(|pause| pause.term(env, call))))
}

enum Pause<'a> {
    More,
    Wait(Vec<(usize, Term<'a>)>, Option<f64>),
}

impl<'a> Pause<'a> {
    fn term(self, env: Env<'a>, call: ResourceArc<CallResource>) -> Term<'a> {
        match self {
            Self::More => (atoms::more(), call).encode(env),
            // The wait is capped at about a year, which keeps the number small and outlasts any call.
            Self::Wait(requests, time) => {
                (atoms::wait(), call, requests, time.map(|time| time.min(3e10).ceil() as u64)).encode(env)
            }
        }
    }
}

/// Runs a slice. When the call ends, this empties `slot` and gives the last term.
fn step<'a>(env: Env<'a>, slot: &mut Option<Active>, lane: Lane) -> Result<Term<'a>, Pause<'a>> {
    let active = slot.as_mut().expect("the call is active");
    let result = match active.call.run(lane) {
        Step::Yield => return Err(Pause::More),
        Step::Wait { requests, milliseconds } => {
            let decoded = requests.iter().map(|request| Ok((request.len(), decode::term(env, request)?)));
            match decoded.collect::<Result<_, Fault>>() {
                Ok(requests) => return Err(Pause::Wait(requests, milliseconds)),
                Err(fault) => Err(fault),
            }
        }
        Step::Done(result) => result,
    };
    let usage = active.usage(env);
    let Active { permit, mode, .. } = slot.take().expect("the call is active");
    if let Some(permit) = permit {
        permit.release(env);
    }
    Ok(result
        .and_then(|outcome| success(env, mode, outcome, usage))
        .unwrap_or_else(|fault| failure(env, &fault, usage)))
}

fn success<'a>(env: Env<'a>, mode: Mode, outcome: Outcome, usage: Term<'a>) -> Result<Term<'a>, Fault> {
    let value = match mode {
        Mode::Run { raw: true, .. } => decode::binary(env, &outcome.result),
        Mode::Run { .. } | Mode::Load(_) => decode::term(env, &outcome.result)?,
        Mode::Turn { .. } => {
            let effects =
                outcome.effects.iter().map(|effect| decode::term(env, effect)).collect::<Result<Vec<_>, _>>()?;
            let state = outcome.state.map(|state| decode::binary(env, &state));
            let globals = outcome.snapshot.map(Globals::new);
            (state, effects, globals).encode(env)
        }
    };
    Ok((atoms::ok(), value, usage).encode(env))
}

fn failure<'a>(env: Env<'a>, fault: &Fault, usage: Term<'a>) -> Term<'a> {
    (atoms::error(), fault_term(env, fault), usage).encode(env)
}

/// Counts the time against the process, so that a loop of quick calls is preempted too.
fn charged<'a>(env: Env<'a>, lane: Lane, started: Instant, term: Term<'a>) -> Term<'a> {
    if lane == Lane::Quick {
        rustler::schedule::consume_timeslice(env, (started.elapsed().as_micros() / 4).clamp(1, 100) as i32);
    }
    term
}
