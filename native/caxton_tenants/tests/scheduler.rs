//! The scheduler on a clock that the tests move. A waiter is the name of its tenant.

use caxton_tenants::{Capacity, Demand, Limits, Refusal, Resting, Scheduler, Semaphore, Settings, Ticket, Work};
use std::time::{Duration, Instant};

const MIB: usize = 1 << 20;
const SLICE: Duration = Duration::from_millis(1);
const CALL: Demand = Demand { runtime: 0, memory: MIB };

type Node = Scheduler<&'static str>;

fn node(instances: usize, memory: usize) -> (Node, Instant) {
    let now = Instant::now();
    let mut node = Scheduler::new(now);
    node.set_capacity(Capacity { normal_schedulers: 1, dirty_schedulers: 1, instances, memory }, now);
    (node, now)
}

fn put(node: &mut Node, name: &str, limits: Limits, now: Instant) {
    node.put(name, Settings { limits, prefix: None }, now).unwrap();
}

/// Admits a tenant's calls until one is refused.
fn fill(node: &mut Node, name: &str, now: Instant) -> (Vec<Ticket>, Refusal) {
    let (id, mut tickets) = (node.tenant(Some(name)), Vec::new());
    loop {
        match node.try_admit(id, CALL, now) {
            Ok(ticket) => tickets.push(ticket),
            Err(refusal) => return (tickets, refusal),
        }
    }
}

/// Runs endless loops on one thread, and returns how many slices each tenant got.
fn share_slices(node: &mut Node, loops: [(&'static str, usize); 2], mut now: Instant) -> [usize; 2] {
    let mut permits = [0, 1].map(|_| std::collections::VecDeque::new());
    let mut running = None;
    for (index, (name, count)) in loops.into_iter().enumerate() {
        for _ in 0..count {
            let id = node.tenant(Some(name));
            match node.acquire_cpu(id, Work::Old, now, || name) {
                (permit, true) => running = Some((index, permit)),
                (permit, false) => permits[index].push_back(permit),
            }
        }
    }
    let (mut slices, (mut index, mut permit)) = ([0; 2], running.unwrap());
    for _ in 0..4_000 {
        let name = loops[index].0;
        let id = node.tenant(Some(name));
        now += SLICE;
        slices[index] += 1;
        node.charge(id, SLICE, 0, now);
        let (renewed, granted) = node.renew_cpu(permit, Work::Old, now, || name);
        if granted {
            permit = renewed;
        } else {
            permits[index].push_back(renewed);
            let woken = std::mem::take(node.woken());
            assert_eq!(woken.len(), 1, "the thread must not be idle");
            index = usize::from(woken[0] == loops[1].0);
            permit = permits[index].pop_front().unwrap();
        }
    }
    slices
}

#[test]
fn the_cpu_goes_by_tenant_and_not_by_call() {
    let (mut node, now) = node(64, 1024 * MIB);
    let [many, one] = share_slices(&mut node, [("many", 400), ("one", 1)], now);
    assert!(many.abs_diff(one) <= 10, "{many} and {one}");
}

#[test]
fn the_cpu_goes_by_weight() {
    let (mut node, now) = node(64, 1024 * MIB);
    put(&mut node, "heavy", Limits { weight: Some(3), ..Limits::default() }, now);
    let [light, heavy] = share_slices(&mut node, [("light", 100), ("heavy", 2)], now);
    assert!(heavy.abs_diff(3 * light) <= 30, "{light} and {heavy}");
}

#[test]
fn a_tenant_cannot_save_up_cpu_time() {
    let (mut node, now) = node(64, 1024 * MIB);
    let (_, early) = (node.tenant(Some("late")), node.tenant(Some("early")));
    node.charge(early, Duration::from_secs(3_600), 0, now);
    let [early, late] = share_slices(&mut node, [("early", 2), ("late", 2)], now);
    assert!(early.abs_diff(late) <= 10, "{early} and {late}");
}

#[test]
fn quick_slices_leave_a_core_to_a_tenant_that_is_behind() {
    let (mut node, now) = node(64, 1024 * MIB);
    node.set_capacity(Capacity { normal_schedulers: 2, dirty_schedulers: 2, instances: 64, memory: MIB }, now);
    let (busy, quiet) = (node.tenant(Some("busy")), node.tenant(Some("quiet")));
    node.charge(busy, Duration::from_secs(1), 0, now);
    let (job, _) = node.acquire_cpu(quiet, Work::Young, now, || "quiet");
    assert!(!node.may_run_quick(busy, now));
    let permits = [(); 2].map(|()| node.acquire_cpu(busy, Work::Quick, now, || "busy"));
    assert_eq!([permits[0].1, permits[1].1], [true, false]);
    node.release_cpu(job, now);
    assert_eq!(std::mem::take(node.woken()), ["busy"]);
}

#[test]
fn no_tenant_holds_the_last_instances() {
    let (mut node, now) = node(256, 1024 * MIB);
    let (held, refusal) = fill(&mut node, "first", now);
    assert_eq!((held.len(), refusal), (240, Refusal::Pool(256)));
    for name in ["second", "third", "fourth"] {
        assert!(!fill(&mut node, name, now).0.is_empty(), "{name} got none");
    }
}

#[test]
fn an_instance_that_comes_free_goes_to_the_tenant_with_the_fewest() {
    let (mut node, now) = node(2, 1024 * MIB);
    let (first, second) = (node.tenant(Some("first")), node.tenant(Some("second")));
    let runtime = Demand { runtime: node.add_runtime(1), memory: MIB };
    let _elsewhere = node.try_admit(first, CALL, now).unwrap();
    let running = node.try_admit(second, runtime, now).unwrap();
    let _waiting = [node.admit(first, runtime, now, || "first"), node.admit(second, runtime, now, || "second")];
    node.release(running, 0, 0, now);
    assert_eq!(std::mem::take(node.woken()), ["second"]);
}

#[test]
fn raising_a_quota_wakes_those_that_wait_for_it() {
    let (mut node, now) = node(64, 1024 * MIB);
    put(&mut node, "a", Limits { max_concurrency: Some(2), ..Limits::default() }, now);
    let (held, refusal) = fill(&mut node, "a", now);
    assert_eq!((held.len(), refusal), (2, Refusal::Concurrency(2)));
    let id = node.tenant(Some("a"));
    assert!(!node.admit(id, CALL, now, || "a").1);
    put(&mut node, "a", Limits::default(), now);
    assert_eq!(std::mem::take(node.woken()), ["a"]);
}

#[test]
fn a_debt_of_fuel_is_repaid_at_the_rate() {
    let (mut node, now) = node(64, 1024 * MIB);
    put(&mut node, "a", Limits { fuel_rate: Some(1_000), ..Limits::default() }, now);
    let id = node.tenant(Some("a"));
    node.charge(id, SLICE, 3_000, now);
    assert_eq!(node.try_admit(id, CALL, now).unwrap_err(), Refusal::FuelRate(1_000, Duration::from_secs(2)));
    let _waiting = node.admit(id, CALL, now, || "a");
    assert!(node.tick(now + Duration::from_millis(1_990)));
    assert!(!node.tick(now + Duration::from_millis(2_010)));
    assert_eq!(std::mem::take(node.woken()), ["a"]);
}

#[test]
fn near_the_bound_growth_is_refused_to_the_tenant_that_holds_the_most() {
    let (mut node, now) = node(4_096, 512 * MIB);
    let (held, refusal) = fill(&mut node, "large", now);
    assert_eq!((held.len(), refusal), (384, Refusal::Memory(512 * MIB)));
    let (large, small) = (node.tenant(Some("large")), node.tenant(Some("small")));
    let ticket = node.try_admit(small, CALL, now).unwrap();
    assert!(node.grow(large, MIB, MIB).is_err());
    assert_eq!(node.grow(small, MIB, 60 * MIB), Ok(()));
    node.release(ticket, 60 * MIB, 0, now);
    held.into_iter().for_each(|ticket| node.release(ticket, 0, 0, now));
    assert_eq!(node.memory(), (0, 512 * MIB));
}

#[test]
fn any_number_of_tenants_stay_within_the_bound() {
    let (mut node, now) = node(4_096, 512 * MIB);
    for number in 0..300 {
        let name = number.to_string();
        let id = node.tenant(Some(&name));
        while node.try_hold_mail(id, MIB).is_ok() {}
        let _held = fill(&mut node, &name, now);
        assert!(node.memory().0 <= 512 * MIB);
    }
}

#[test]
fn mail_leaves_room_for_the_turns_that_handle_it() {
    let (mut node, now) = node(64, 1024 * MIB);
    put(&mut node, "a", Limits { max_memory: Some(8 << 20), ..Limits::default() }, now);
    let id = node.tenant(Some("a"));
    while node.try_hold_mail(id, MIB).is_ok() {}
    assert_eq!(fill(&mut node, "a", now).0.len(), 4);
    node.free(id, Resting::Mail, MIB, now);
    assert_eq!(node.usage(Some("a")).memory, 7 * MIB);
}

#[test]
fn mail_can_be_worked_off_on_a_full_node_and_under_a_lowered_quota() {
    let (mut node, now) = node(64, 512 * MIB);
    for name in ["a", "b", "c"] {
        let id = node.tenant(Some(name));
        while node.try_hold_mail(id, MIB).is_ok() {}
    }
    put(&mut node, "a", Limits { max_memory: Some(8 << 20), ..Limits::default() }, now);
    assert_eq!(node.usage(Some("a")).memory, 256 * MIB);
    assert_eq!(fill(&mut node, "a", now).0.len(), 1);
}

#[test]
fn a_large_turn_runs_or_fails_and_never_waits_for_its_own_mail() {
    for (quota, fitting, too_large) in [(Some(16 << 20), 14, 16), (None, 28, 30)] {
        let (mut node, now) = node(64, 64 * MIB);
        put(&mut node, "a", Limits { max_memory: quota, ..Limits::default() }, now);
        let id = node.tenant(Some("a"));
        while node.try_hold_mail(id, MIB).is_ok() {}
        let _running = node.try_admit(id, CALL, now).unwrap();
        assert_eq!(node.grow(id, MIB, too_large * MIB).unwrap_err().retry_with, None);
        assert_eq!(node.grow(id, MIB, fitting * MIB), Ok(()));
    }
}

#[test]
fn prefixes_cannot_overlap() {
    let (mut node, now) = node(1, MIB);
    let prefix = |text: &str| Settings { prefix: Some(text.into()), ..Settings::default() };
    node.put("a", prefix("shop/"), now).unwrap();
    assert_eq!(node.put("b", prefix("sh"), now), Err("shop/".into()));
    assert_eq!(node.put("b", prefix("shop/eu/"), now), Err("shop/".into()));
    assert!(node.may_use_name(Some("a"), "shop/1") && node.may_use_name(Some("b"), "shops"));
    assert!(!node.may_use_name(Some("b"), "shop/1") && !node.may_use_name(None, "shop/1"));
    node.delete("a", now);
    assert!(node.may_use_name(Some("b"), "shop/1"));
}

#[test]
fn a_semaphore_goes_round_by_tenant() {
    let mut semaphore = Semaphore::new(2);
    let mut acquire = |name: &'static str| semaphore.acquire(Some(name.into()), 1, 1, || name).0;
    let [first, _second, _third, _fourth] = ["a", "a", "a", "b"].map(&mut acquire);
    assert_eq!(semaphore.release(first), ["b"]);
}

#[test]
fn there_is_cpu_to_spare_only_while_a_dirty_scheduler_is_free_and_nobody_waits() {
    let (mut node, now) = node(64, 1024 * MIB);
    let id = node.tenant(Some("a"));
    assert!(node.has_cpu_to_spare());

    let (slow, _) = node.acquire_cpu(id, Work::Old, now, || "a");
    assert!(!node.has_cpu_to_spare());
    node.release_cpu(slow, now);

    let quick = [(); 3].map(|()| node.acquire_cpu(id, Work::Quick, now, || "a"));
    assert!(!quick[2].1 && !node.has_cpu_to_spare());
    quick.into_iter().for_each(|(permit, _)| node.release_cpu(permit, now));
    assert!(node.has_cpu_to_spare());
}
