//! Reads `Caxton.Native.request()`, which says what to call and under which caps.

use crate::{
    atoms,
    encode::{self, QUICK_BYTES},
    engine,
    globals::Globals,
    permit::Origin,
};
use caxton_sandbox::{Caps, Engine, Fault, Job, Kind, Lane, Locality, Meter, Mode, Readings, Seed, Time};
use rustler::{Atom, Binary, Error, NifResult, NifTuple, Term};
use std::sync::{Arc, Mutex};

/// The most bytes that a NIF copies on a normal scheduler.
pub const QUICK_COPY: usize = 16 * QUICK_BYTES;
/// A call is admitted with this much beyond what it starts with, so that a small one need not ask for more.
const SPARE_MEMORY: usize = 384 << 10;
/// About what the engine takes with no program in it.
const BARE_MEMORY: usize = 1152 << 10;

#[derive(NifTuple)]
struct Limits<'a> {
    fuel: Term<'a>,
    max_memory: usize,
    max_input: usize,
    max_output: usize,
    seed: Term<'a>,
    now: Term<'a>,
    locale: Option<&'a str>,
    time_zone: Option<&'a str>,
    may_fetch: bool,
}

/// Whose call it is, and what it must be admitted to.
#[derive(NifTuple)]
pub struct Claim<'a> {
    pub tenant: Option<&'a str>,
    pub runtime: usize,
    /// The least memory to be admitted with.
    memory: usize,
}

#[derive(NifTuple)]
pub struct Request<'a> {
    mode: Atom,
    /// A program's id, or kept globals. For a load, it is the program's id and the snapshot or plugin to start from.
    program: Term<'a>,
    input: Term<'a>,
    state: Binary<'a>,
    context: Binary<'a>,
    limits: Limits<'a>,
    pub claim: Claim<'a>,
}

/// Bytes are copied only once their call has been admitted.
pub enum Input<'a> {
    Encoded(Vec<u8>),
    Bytes(Binary<'a>),
    Parts(Vec<Binary<'a>>),
}

impl Input<'_> {
    fn len(&self) -> usize {
        match self {
            Self::Encoded(bytes) => bytes.len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::Parts(parts) => parts.iter().map(|part| part.len()).sum(),
        }
    }

    fn into_vec(self) -> Vec<u8> {
        match self {
            Self::Encoded(bytes) => bytes,
            Self::Bytes(bytes) => bytes.to_vec(),
            Self::Parts(parts) => Vec::from_iter(parts.iter().map(Binary::as_slice)).concat(),
        }
    }
}

impl<'a> Request<'a> {
    /// Returns `None` when the program has to be loaded first.
    pub fn origin(&self, engine: &'static Engine) -> NifResult<Option<Origin>> {
        let turn = Mode::Turn { keep: self.mode == atoms::kept_turn() };
        if self.mode == atoms::load() {
            let (id, base): (Term<'_>, Term<'_>) = self.program.decode()?;
            let load = Mode::Load(engine::program_id(id)?);
            return Ok(if base.is_atom() {
                Some((load, None))
            } else if base.is_binary() {
                engine.program(&engine::program_id(base)?).map(|plugin| (load, Some(engine.snapshot(plugin))))
            } else {
                Some((load, Some(Globals::get(base)?)))
            });
        }
        if !self.program.is_binary() {
            return Ok(Some((turn, Some(Globals::get(self.program)?))));
        }
        let id = engine::program_id(self.program)?;
        Ok(engine.program(&id).map(|program| {
            let raw = self.mode == atoms::raw();
            let mode = if raw || self.mode == atoms::json() { Mode::Run { script: program.script, raw } } else { turn };
            (mode, Some(engine.snapshot(program)))
        }))
    }

    pub fn input(&self, mode: Mode, lane: Lane) -> Result<Input<'a>, encode::Error> {
        let (limit, others) = (self.limits.max_input, self.state.len() + self.context.len());
        let refuse = |fault| Err(encode::Error::Refused(fault));
        let too_slow = |bytes: usize| lane == Lane::Quick && bytes > QUICK_COPY;
        if let Mode::Run { raw: false, .. } = mode {
            return if too_slow(others) {
                Err(encode::Error::Slow)
            } else {
                encode::term(self.input, "input", 0, limit, lane).map(Input::Encoded)
            };
        }
        // A message whose content is shared with other receivers comes in parts.
        let parts = || self.input.decode().ok().filter(|_| matches!(mode, Mode::Turn { .. })).map(Input::Parts);
        let Some(input) = self.input.decode().ok().map(Input::Bytes).or_else(parts) else {
            return refuse(Fault::new(Kind::InvalidInput, "with encoding: :raw, the input must be a binary"));
        };
        // Only a run's input is checked here. Elixir has checked the size of source and of messages.
        if matches!(mode, Mode::Run { .. }) && input.len() > limit {
            return refuse(Fault::too_large(Kind::InputTooLarge, "the input", limit));
        }
        if too_slow(input.len() + others) { Err(encode::Error::Slow) } else { Ok(input) }
    }

    /// Returns the memory that the call is to be admitted with.
    pub fn memory(&self, (_, snapshot): &Origin, input: &Input<'_>) -> usize {
        // An instance that is larger than `max_memory` fails before it takes any.
        let instance = snapshot.as_ref().map_or(BARE_MEMORY, |snapshot| snapshot.memory()).min(self.limits.max_memory);
        (instance + input.len() + self.state.len() + self.context.len() + SPARE_MEMORY).max(self.claim.memory)
    }

    pub fn settings(&self) -> NifResult<(Caps, Seed, Time)> {
        let Limits { fuel, max_memory, max_output, seed, now, .. } = self.limits;
        let fuel = if atoms::infinity() == fuel { u64::MAX } else { fuel.decode()? };
        Ok((Caps { fuel, max_memory, max_output }, read_seed(seed)?, read_time(now)?))
    }

    pub fn job(&self, (mode, snapshot): Origin, input: Input<'_>, settings: (Caps, Seed, Time), meter: Meter) -> Job {
        let ((caps, seed, time), state, context) = (settings, self.state.to_vec(), self.context.to_vec());
        let Limits { locale, time_zone, may_fetch, .. } = self.limits;
        let locality = Locality { locale: locale.map(Into::into), time_zone: time_zone.map(Into::into) };
        Job { mode, snapshot, caps, input: input.into_vec(), state, context, locality, may_fetch, seed, time, meter }
    }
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
