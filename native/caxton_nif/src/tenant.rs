//! Tenants' settings and usage. `Caxton.Native` has the shapes of the terms.

use crate::{atoms, scheduler};
use caxton_tenants::{Limits, Settings};
use rustler::{Atom, Env, NifMap, NifUnitEnum};

#[derive(NifMap)]
struct LimitsMap {
    weight: Option<u64>,
    max_concurrency: Option<u64>,
    fuel_rate: Option<u64>,
    max_memory: Option<u64>,
    max_agents: Option<u64>,
    max_store_bytes: Option<u64>,
    max_tool_calls: Option<u64>,
}

impl From<LimitsMap> for Limits {
    fn from(map: LimitsMap) -> Self {
        let LimitsMap { weight, max_concurrency, fuel_rate, max_memory, max_agents, max_store_bytes, max_tool_calls } =
            map;
        let weight = weight.map(|weight| weight.max(1));
        Self { weight, max_concurrency, fuel_rate, max_memory, max_agents, max_store_bytes, max_tool_calls }
    }
}

impl From<Limits> for LimitsMap {
    fn from(limits: Limits) -> Self {
        let Limits { weight, max_concurrency, fuel_rate, max_memory, max_agents, max_store_bytes, max_tool_calls } =
            limits;
        Self { weight, max_concurrency, fuel_rate, max_memory, max_agents, max_store_bytes, max_tool_calls }
    }
}

#[derive(NifMap)]
struct UsageMap {
    calls: u64,
    failures: u64,
    compiles: u64,
    failed_compiles: u64,
    refusals: u64,
    fetches: u64,
    fetch_bytes: u64,
    fuel: u64,
    cpu_time: u64,
    running: usize,
    waiting: usize,
    memory: usize,
    agents: usize,
}

/// The totals that Elixir adds to.
#[derive(NifUnitEnum)]
enum Counter {
    Compiles,
    FailedCompiles,
    FailedCalls,
    Fetches,
    FetchBytes,
    Refusals,
    CpuTime,
}

/// The error is another tenant's prefix, which overlaps this one's.
#[rustler::nif]
fn put_tenant(env: Env<'_>, name: &str, limits: LimitsMap, prefix: Option<String>) -> Result<Atom, String> {
    let settings = Settings { limits: limits.into(), prefix };
    scheduler::change(env, |scheduler, now| scheduler.put(name, settings, now)).map(|()| atoms::ok())
}

#[rustler::nif(schedule = "DirtyCpu")]
fn put_tenant_defaults(env: Env<'_>, limits: LimitsMap) -> Atom {
    scheduler::change(env, |scheduler, now| scheduler.put_defaults(limits.into(), now));
    atoms::ok()
}

#[rustler::nif]
fn delete_tenant(env: Env<'_>, name: &str) -> Atom {
    scheduler::change(env, |scheduler, now| scheduler.delete(name, now));
    atoms::ok()
}

#[rustler::nif]
fn tenant_settings(name: &str) -> (LimitsMap, Option<String>) {
    let Settings { limits, prefix } = scheduler::with(|scheduler| scheduler.settings(name));
    (limits.into(), prefix)
}

#[rustler::nif]
fn tenant_defaults() -> LimitsMap {
    scheduler::with(|scheduler| scheduler.defaults()).into()
}

#[rustler::nif]
fn tenant_limits(tenant: Option<&str>) -> LimitsMap {
    scheduler::with(|scheduler| scheduler.limits(tenant)).into()
}

#[rustler::nif(schedule = "DirtyCpu")]
fn tenant_names() -> Vec<String> {
    scheduler::with(|scheduler| scheduler.tenant_names())
}

#[rustler::nif]
fn tenant_usage(tenant: Option<&str>) -> UsageMap {
    let usage = scheduler::with(|scheduler| scheduler.usage(tenant));
    let counters = usage.counters;
    UsageMap {
        calls: counters.calls,
        failures: counters.failures,
        compiles: counters.compiles,
        failed_compiles: counters.failed_compiles,
        refusals: counters.refusals,
        fetches: counters.fetches,
        fetch_bytes: counters.fetch_bytes,
        fuel: counters.fuel,
        cpu_time: counters.cpu_nanoseconds / 1_000,
        running: usage.running,
        waiting: usage.waiting,
        memory: usage.memory,
        agents: usage.agents,
    }
}

#[rustler::nif]
fn count_usage(tenant: Option<&str>, counter: Counter, amount: u64) -> Atom {
    scheduler::with(|scheduler| {
        let id = scheduler.tenant(tenant);
        let counters = scheduler.counters(id);
        match counter {
            Counter::Compiles => counters.compiles += amount,
            Counter::FailedCompiles => counters.failed_compiles += amount,
            Counter::FailedCalls => {
                counters.calls += amount;
                counters.failures += amount;
            }
            Counter::Fetches => counters.fetches += amount,
            Counter::FetchBytes => counters.fetch_bytes += amount,
            Counter::Refusals => counters.refusals += amount,
            Counter::CpuTime => counters.cpu_nanoseconds += amount * 1_000,
        }
    });
    atoms::ok()
}

#[rustler::nif]
fn may_use_name(tenant: Option<&str>, name: &str) -> bool {
    scheduler::with(|scheduler| scheduler.may_use_name(tenant, name))
}

/// Returns `nil`, or the `max_agents` by which the agent is refused.
#[rustler::nif]
fn add_agent(tenant: Option<&str>, enforce: bool) -> Option<u64> {
    scheduler::with(|scheduler| {
        let id = scheduler.tenant(tenant);
        scheduler.add_agent(id, enforce).err()
    })
}

#[rustler::nif]
fn remove_agent(tenant: Option<&str>) -> Atom {
    scheduler::with(|scheduler| {
        let id = scheduler.tenant(tenant);
        scheduler.remove_agent(id);
    });
    atoms::ok()
}
