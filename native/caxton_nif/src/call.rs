//! Starting, resuming and ending calls. `Caxton.Native` has the shapes of the terms.

use crate::{
    active::{Active, Pause, Slice, TenantBudget, unused},
    atoms, encode, engine,
    fault::fault_term,
    permit::Permit,
    request::{QUICK_COPY, Request},
    scheduler::{self, refusal_term},
    stopwatch::Stopwatch,
};
use caxton_sandbox::{Fault, Kind, Lane, lock};
use caxton_tenants::{Demand, Refusal, Ticket};
use rustler::{Binary, Encoder, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::{cell::Cell, sync::Mutex, time::Duration};

/// Most quick slices take no permit. But once a thread has run them for this long, the next must take one and yield
/// with it. If many processes are ready to run guests, the permits then run out, and the rest wait in the fair queue
/// and not in the BEAM's run queue, where they would hold up everyone.
const BETWEEN_PERMITS: Duration = Duration::from_micros(400);

thread_local!(static SINCE_PERMIT: Cell<Duration> = const { Cell::new(Duration::ZERO) });

struct CallResource(Mutex<Option<Active>>);

impl CallResource {
    fn cancel<'a>(&self, env: Env<'a>) -> Option<Term<'a>> {
        let active = lock(&self.0).take();
        active.map(|active| active.cancel(env))
    }
}

#[rustler::resource_impl]
impl Resource for CallResource {
    fn destructor(self, env: Env<'_>) {
        self.cancel(env);
    }
}

/// Where a slice runs, and whether its caller has a permit for the CPU. On the slow lane it always has.
#[derive(Clone, Copy)]
struct Cpu {
    lane: Lane,
    permitted: bool,
}

impl Cpu {
    const SLOW: Self = Self { lane: Lane::Slow, permitted: true };

    fn must_take_permit(self) -> bool {
        let due = !self.permitted && SINCE_PERMIT.get() >= BETWEEN_PERMITS;
        if due {
            SINCE_PERMIT.set(Duration::ZERO);
        }
        due
    }

    /// Counts the time against the process too, so that a loop of quick calls is preempted.
    fn after_slice(self, env: Env<'_>, stopwatch: &Stopwatch) {
        if self.lane == Lane::Quick {
            let time = stopwatch.elapsed();
            rustler::schedule::consume_timeslice(env, (time.as_micros() / 4).clamp(1, 100) as i32);
            if !self.permitted {
                SINCE_PERMIT.set(SINCE_PERMIT.get() + time);
            }
        }
    }
}

type Admission = Option<ResourceArc<Permit>>;
type Answers<'a> = Vec<(usize, Binary<'a>)>;

#[rustler::nif]
fn start<'a>(env: Env<'a>, request: Request<'a>, admission: Admission, permitted: bool) -> NifResult<Term<'a>> {
    begin(env, &request, admission, Cpu { lane: Lane::Quick, permitted })
}

#[rustler::nif(schedule = "DirtyCpu")]
fn start_slow<'a>(env: Env<'a>, request: Request<'a>, admission: Admission) -> NifResult<Term<'a>> {
    begin(env, &request, admission, Cpu::SLOW)
}

#[rustler::nif]
fn resume<'a>(
    env: Env<'a>,
    call: ResourceArc<CallResource>,
    answers: Answers<'a>,
    permitted: bool,
) -> NifResult<Term<'a>> {
    if answers.iter().map(|(_, answer)| answer.len()).sum::<usize>() > QUICK_COPY {
        return Ok(atoms::slow().to_term(env));
    }
    let cpu = Cpu { lane: Lane::Quick, permitted };
    let tenant = lock(&call.0).as_ref().ok_or(Error::BadArg)?.tenant();
    let may_run = || scheduler::change(env, |scheduler, now| scheduler.may_run_quick(tenant, now));
    if cpu.must_take_permit() || !(permitted || may_run()) {
        return Ok(atoms::no_cpu().to_term(env));
    }
    proceed(env, call, &answers, cpu, Duration::ZERO)
}

/// The slice may take up to `longest` milliseconds while nobody else wants the CPU.
#[rustler::nif(schedule = "DirtyCpu")]
fn resume_slow<'a>(
    env: Env<'a>,
    call: ResourceArc<CallResource>,
    answers: Answers<'a>,
    longest: u64,
) -> NifResult<Term<'a>> {
    proceed(env, call, &answers, Cpu::SLOW, Duration::from_millis(longest))
}

/// Frees the call's instance, unless it has ended, and gives its usage.
#[rustler::nif]
fn cancel(env: Env<'_>, call: ResourceArc<CallResource>) -> Term<'_> {
    call.cancel(env).unwrap_or_else(|| unused(env))
}

fn begin<'a>(env: Env<'a>, request: &Request<'a>, admission: Admission, cpu: Cpu) -> NifResult<Term<'a>> {
    if cpu.must_take_permit() {
        return Ok(atoms::no_cpu().to_term(env));
    }
    let stopwatch = Stopwatch::start(cpu.lane);
    let term = admit_and_run(env, request, admission, cpu, &stopwatch);
    cpu.after_slice(env, &stopwatch);
    term
}

fn admit_and_run<'a>(
    env: Env<'a>,
    request: &Request<'a>,
    admission: Admission,
    cpu: Cpu,
    stopwatch: &Stopwatch,
) -> NifResult<Term<'a>> {
    let Some(engine) = engine::get() else { return Ok(atoms::missing().to_term(env)) };
    let origin = admission.as_ref().map_or_else(|| request.origin(engine), |permit| permit.origin().map(Some))?;
    let Some(origin) = origin else { return Ok(atoms::missing().to_term(env)) };
    let input = match request.input(origin.0, cpu.lane) {
        Ok(input) => input,
        Err(encode::Error::Slow) => return Ok(atoms::slow().to_term(env)),
        Err(encode::Error::Refused(fault)) => {
            charge_refused_input(env, request, &fault, stopwatch);
            return Ok((atoms::error(), fault_term(env, &fault), unused(env)).encode(env));
        }
    };
    let settings = request.settings()?;
    let demand = Demand { runtime: request.claim.runtime, memory: request.memory(&origin, &input) };
    let ticket = match admit(env, request, demand, admission, cpu)? {
        Verdict::Admitted(ticket) => ticket,
        Verdict::NoCpu => return Ok(atoms::no_cpu().to_term(env)),
        Verdict::Refused(why) => {
            return Ok((atoms::refused(), refusal_term(env, why), Permit::refused(demand, origin)).encode(env));
        }
    };
    let (budget, meter) = TenantBudget::new(&ticket);
    let active = Active::new(engine, request.job(origin, input, settings, meter), ticket, budget);
    Ok(match active.run(env, cpu.lane, stopwatch, Duration::ZERO) {
        Slice::Ended(term) => term,
        Slice::Paused(active, pause) => paused(env, pause, ResourceArc::new(CallResource(Mutex::new(Some(active))))),
    })
}

enum Verdict {
    Admitted(Ticket),
    NoCpu,
    Refused(Refusal),
}

fn admit(env: Env<'_>, request: &Request<'_>, demand: Demand, admission: Admission, cpu: Cpu) -> NifResult<Verdict> {
    let verdict = scheduler::change(env, |scheduler, now| {
        let tenant = scheduler.tenant(request.claim.tenant);
        if !scheduler.has_runtime(demand.runtime) {
            Err(Error::BadArg)
        } else if !(cpu.permitted || scheduler.may_run_quick(tenant, now)) {
            Ok(Some(Verdict::NoCpu))
        } else if admission.is_some() {
            Ok(None)
        } else {
            Ok(Some(scheduler.try_admit(tenant, demand, now).map_or_else(Verdict::Refused, Verdict::Admitted)))
        }
    })?;
    verdict.map_or_else(|| admission.ok_or(Error::BadArg)?.take_ticket().map(Verdict::Admitted), Ok)
}

/// Elixir counts a call whose input is invalid, because it may yet convert the input's structs and try again.
fn charge_refused_input(env: Env<'_>, request: &Request<'_>, fault: &Fault, stopwatch: &Stopwatch) {
    let time = stopwatch.elapsed();
    scheduler::change(env, |scheduler, now| {
        let tenant = scheduler.tenant(request.claim.tenant);
        scheduler.charge(tenant, time, 0, now);
        if fault.kind != Kind::InvalidInput {
            let counters = scheduler.counters(tenant);
            counters.calls += 1;
            counters.failures += 1;
        }
    });
}

fn proceed<'a>(
    env: Env<'a>,
    call: ResourceArc<CallResource>,
    answers: &Answers<'a>,
    cpu: Cpu,
    longest: Duration,
) -> NifResult<Term<'a>> {
    let stopwatch = Stopwatch::start(cpu.lane);
    // The call is taken out of its lock, so that `cancel` never waits for a slice.
    let mut active = lock(&call.0).take().ok_or(Error::BadArg)?;
    for (request_size, answer) in answers {
        active.answer(*request_size, answer.to_vec());
    }
    let term = match active.run(env, cpu.lane, &stopwatch, longest) {
        Slice::Ended(term) => term,
        Slice::Paused(active, pause) => {
            *lock(&call.0) = Some(active);
            paused(env, pause, call)
        }
    };
    cpu.after_slice(env, &stopwatch);
    Ok(term)
}

fn paused<'a>(env: Env<'a>, pause: Pause<'a>, call: ResourceArc<CallResource>) -> Term<'a> {
    match pause {
        Pause::More(Lane::Quick) => (atoms::again(), call).encode(env),
        Pause::More(Lane::Slow) => (atoms::more(), call).encode(env),
        // The wait is capped at about a year, which keeps the number small and outlasts any call.
        Pause::Wait(requests, time) => {
            (atoms::wait(), call, requests, time.map(|time| time.min(3e10).ceil() as u64)).encode(env)
        }
    }
}
