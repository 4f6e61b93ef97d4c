//! A call that has been admitted: its slices, what they are charged, and the terms that they end in.

use crate::{
    atoms, decode,
    fault::fault_term,
    globals::Globals,
    scheduler::{self, refusal_term},
    stopwatch::Stopwatch,
};
use caxton_sandbox::{
    Budget, Call, Engine, Fault, Job, Kind, Lane, Meter, Mode, Outcome, Readings, Step, Time, drop_in_background, lock,
};
use caxton_tenants::{Shortage, TenantId, Ticket};
use rustler::{Encoder, Env, Term};
use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

/// Moving to a dirty scheduler and back takes as long as a short call does. So while nobody waits for the CPU, a light
/// call stays on its normal scheduler until it has run for this long, and yields to other processes between its slices.
const QUICK_TIME: Duration = Duration::from_millis(3);

/// Asks the scheduler for a call's memory, and keeps the reason for a refusal.
#[derive(Clone)]
pub struct TenantBudget {
    tenant: TenantId,
    shortage: Arc<OnceLock<Shortage>>,
}

impl TenantBudget {
    pub fn new(ticket: &Ticket) -> (Self, Meter) {
        let budget = Self { tenant: ticket.tenant(), shortage: Arc::default() };
        (budget.clone(), Meter::new(Box::new(budget), ticket.memory()))
    }
}

impl Budget for TenantBudget {
    fn reserve(&self, held: usize, more: usize) -> Result<(), Fault> {
        scheduler::with(|scheduler| scheduler.grow(self.tenant, held, more)).map_err(|shortage| {
            self.shortage.get_or_init(|| shortage);
            Fault::new(Kind::Refused, "the guest was refused more memory")
        })
    }
}

pub struct Active {
    call: Call,
    ticket: Ticket,
    budget: TenantBudget,
    mode: Mode,
    readings: Option<Readings>,
    /// What its tenant has been charged so far.
    fuel: u64,
    cpu_time: Duration,
}

pub enum Pause<'a> {
    /// The next slice should run on this lane.
    More(Lane),
    Wait(Vec<(usize, Term<'a>)>, Option<f64>),
}

pub enum Slice<'a> {
    Paused(Active, Pause<'a>),
    Ended(Term<'a>),
}

impl Active {
    pub fn new(engine: &'static Engine, job: Job, ticket: Ticket, budget: TenantBudget) -> Self {
        let readings = if let Time::Recorded(readings) = &job.time { Some(readings.clone()) } else { None };
        let mode = job.mode;
        Self { call: Call::new(engine, job), ticket, budget, mode, readings, fuel: 0, cpu_time: Duration::ZERO }
    }

    pub fn tenant(&self) -> TenantId {
        self.ticket.tenant()
    }

    pub fn answer(&mut self, request_size: usize, answer: Vec<u8>) {
        self.call.answer(request_size, answer);
    }

    /// Runs a slice, and charges the tenant for all the time on the stopwatch. While there is a dirty scheduler to
    /// spare, a slow slice goes on until the stopwatch shows `longest`.
    pub fn run<'a>(mut self, env: Env<'a>, lane: Lane, stopwatch: &Stopwatch, longest: Duration) -> Slice<'a> {
        let mut step = self.call.run(lane);
        while matches!(step, Step::Yield) && stopwatch.elapsed() < longest && has_cpu_to_spare() {
            step = self.call.run(lane);
        }
        let ended = match step {
            Step::Yield => {
                let stays = lane == Lane::Quick && self.cpu_time < QUICK_TIME && !self.call.is_heavy();
                let next = if stays && has_cpu_to_spare() { Lane::Quick } else { Lane::Slow };
                return self.pause(env, Pause::More(next), stopwatch);
            }
            Step::Wait { requests, milliseconds } => {
                let decoded = requests.iter().map(|request| Ok((request.len(), decode::term(env, request)?)));
                match decoded.collect::<Result<_, Fault>>() {
                    Ok(requests) => return self.pause(env, Pause::Wait(requests, milliseconds), stopwatch),
                    Err(fault) => Err(fault),
                }
            }
            Step::Done(result) => result.and_then(|outcome| self.value(env, outcome)),
        };
        Slice::Ended(match ended {
            Ok(value) => (atoms::ok(), value, self.end(env, false, stopwatch.elapsed())).encode(env),
            Err(fault) => {
                // A full pool ends a call before its guest has run, and Elixir then tries it again.
                let (ran, term) = (fault.kind != Kind::Overloaded, self.fault(env, &fault));
                (atoms::error(), term, self.end_as(env, ran, true, stopwatch.elapsed())).encode(env)
            }
        })
    }

    /// Ends a call between two slices, and returns its usage.
    pub fn cancel(self, env: Env<'_>) -> Term<'_> {
        self.end(env, true, Duration::ZERO)
    }

    fn pause<'a>(mut self, env: Env<'a>, pause: Pause<'a>, stopwatch: &Stopwatch) -> Slice<'a> {
        let (tenant, time) = (self.tenant(), stopwatch.elapsed());
        let fuel = self.add_usage(time);
        scheduler::change(env, |scheduler, now| scheduler.charge(tenant, time, fuel, now));
        Slice::Paused(self, pause)
    }

    /// Returns the fuel that has not been charged yet.
    fn add_usage(&mut self, time: Duration) -> u64 {
        let fuel = self.call.fuel().saturating_sub(self.fuel);
        self.fuel += fuel;
        self.cpu_time += time;
        fuel
    }

    fn end(self, env: Env<'_>, failed: bool, time: Duration) -> Term<'_> {
        self.end_as(env, true, failed, time)
    }

    /// Gives back all that the call holds, and returns `Caxton.Native.usage()`.
    fn end_as(mut self, env: Env<'_>, ran: bool, failed: bool, time: Duration) -> Term<'_> {
        let (last_fuel, usage) = (self.add_usage(time), self.usage(env));
        let Self { call, ticket, mode, fuel, .. } = self;
        let (tenant, grown) = (ticket.tenant(), call.reserved() - ticket.memory());
        // A call that has failed may still have its instance, and freeing that takes time.
        if failed {
            drop_in_background(call);
        }
        scheduler::change(env, |scheduler, now| {
            scheduler.charge(tenant, time, last_fuel, now);
            if ran && !matches!(mode, Mode::Load(_)) {
                let counters = scheduler.counters(tenant);
                counters.calls += 1;
                counters.failures += u64::from(failed);
            }
            scheduler.release(ticket, grown, fuel, now);
        });
        usage
    }

    fn usage<'a>(&mut self, env: Env<'a>) -> Term<'a> {
        let levels = [atoms::debug(), atoms::info(), atoms::warning(), atoms::error()];
        let logs = Vec::from_iter(self.call.take_logs().into_iter().map(|log| (levels[log.level as usize], log.line)));
        let readings: Vec<u64> = self.readings.iter().flat_map(|readings| lock(readings).clone()).collect();
        (logs, self.fuel, self.call.memory(), self.cpu_time.as_micros() as u64, readings).encode(env)
    }

    fn fault<'a>(&self, env: Env<'a>, fault: &Fault) -> Term<'a> {
        match self.budget.shortage.get() {
            Some(&Shortage { refusal, retry_with, passing }) => {
                (atoms::refused(), refusal_term(env, refusal), retry_with, passing).encode(env)
            }
            None => fault_term(env, fault),
        }
    }

    fn value<'a>(&self, env: Env<'a>, outcome: Outcome) -> Result<Term<'a>, Fault> {
        Ok(match self.mode {
            Mode::Run { raw: true, .. } => decode::binary(env, &outcome.result),
            Mode::Run { .. } | Mode::Load(_) => decode::term(env, &outcome.result)?,
            Mode::Turn { .. } => {
                let effects =
                    outcome.effects.iter().map(|effect| decode::term(env, effect)).collect::<Result<Vec<_>, _>>()?;
                let state = outcome.state.map(|state| decode::binary(env, &state));
                // They are no larger than the instance that is about to be freed, so they are never refused.
                let globals = outcome.snapshot.map(|snapshot| Globals::counted(snapshot, |_| self.tenant()));
                (state, effects, globals).encode(env)
            }
        })
    }
}

fn has_cpu_to_spare() -> bool {
    scheduler::with(|scheduler| scheduler.has_cpu_to_spare())
}

/// The usage of a call that never ran.
pub fn unused(env: Env<'_>) -> Term<'_> {
    (Term::list_new_empty(env), 0, 0, 0, Term::list_new_empty(env)).encode(env)
}
