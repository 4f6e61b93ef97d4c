//! The host on its own, with the committed engine and no BEAM.

use caxton_sandbox::{
    Call, Caps, Engine, Fault, Job, Kind, Lane, Mode, Outcome, Reset, Settings, Snapshot, Step, json, source,
};
use once_cell::sync::Lazy;
use std::sync::Arc;

static ENGINE: Lazy<Engine> = Lazy::new(|| {
    let wasm = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../priv/caxton_engine.wasm")).unwrap();
    Engine::new(&wasm, &Settings { pool_size: 64, program_cache: 64 << 20, cache_dir: None, reset: Reset::Scan })
        .unwrap()
});

fn call(mode: Mode, snapshot: Option<Arc<Snapshot>>, input: Vec<u8>) -> Call {
    let caps = Caps { fuel: 500_000_000, max_memory: 32 << 20, max_output: 1 << 20 };
    Call::new(
        &ENGINE,
        Job {
            locality: Default::default(),
            may_fetch: false,
            mode,
            snapshot,
            caps,
            input,
            state: vec![],
            context: vec![],
            seed: Default::default(),
            time: Default::default(),
            meter: Default::default(),
        },
    )
}

fn finish(mut call: Call) -> Result<Outcome, Fault> {
    loop {
        if let Step::Done(result) = call.run(Lane::Slow) {
            return result;
        }
    }
}

fn start(code: &str, input: &str) -> Call {
    let id = source::id(code);
    if ENGINE.program(&id).is_none() {
        finish(call(Mode::Load(id), None, code.into())).unwrap();
    }
    let snapshot = ENGINE.snapshot(ENGINE.program(&id).unwrap());
    call(Mode::Run { script: false, raw: false }, Some(snapshot), json::to_wire(input.as_bytes()).unwrap())
}

/// Runs the call until it waits for an answer.
fn request(call: &mut Call) -> Vec<u8> {
    loop {
        match call.run(Lane::Slow) {
            Step::Yield => {}
            Step::Wait { mut requests, milliseconds: None } => return requests.remove(0),
            _ => panic!("the call did not wait for an answer"),
        }
    }
}

fn output(call: Call) -> String {
    String::from_utf8(json::from_wire(&finish(call).unwrap().result).unwrap()).unwrap()
}

#[test]
fn every_call_starts_from_the_snapshot_before_and_after_its_program_turns_hot() {
    for _ in 0..5_000 {
        assert_eq!(output(start("let n = 40; export default (step) => (n += step)", "2")), "42");
    }
}

#[test]
fn a_call_that_grows_its_memory_leaves_the_quick_lane_for_good() {
    let mut call = start("export default () => new Uint8Array(2e7).fill(1).length", "null");
    assert!((0..1_000).all(|_| matches!(call.run(Lane::Quick), Step::Yield)));
    assert_eq!(output(call), "20000000");
}

#[test]
fn a_call_can_go_on_in_another_thread_with_a_small_stack() {
    let mut call =
        start("export default async (n, ctx) => { await ctx.tools.call('t', n); (function f() { f() })() }", "5");
    let request = request(&mut call);
    call.answer(request.len(), json::to_wire(b"[1,true,9]").unwrap());
    let thread = std::thread::Builder::new().stack_size(128 << 10).spawn(|| finish(call).err());
    assert_eq!(thread.unwrap().join().unwrap().unwrap().kind, Kind::StackOverflow);
}

#[test]
fn a_request_suspends_the_call_until_it_is_answered() {
    let mut call = start("export default async (n, ctx) => 1 + (await ctx.tools.call('t', n))", "5");
    let request = request(&mut call);
    assert_eq!(json::from_wire(&request).unwrap(), br#"[1,"tool","t",5]"#);
    call.answer(request.len(), json::to_wire(b"[1,true,9]").unwrap());
    assert_eq!(output(call), "10");
}
