//! One call from the host, from its input to its last job.

use crate::{
    attachment, decode,
    encode::{self, Encoder},
    heap, host, intl,
    program::Program,
};
use caxton_wire::abi::{ENTRY_POINTS, channel, mode, slot};
use rquickjs::{
    Context, Ctx, Error, Filter, Function, Module, Object, Result, TypedArray, Value, promise::PromiseState, qjs,
};
use std::{
    cell::{Cell, RefCell},
    mem::forget,
};

/// The exports of `js/main.js`.
struct Prelude {
    ctx: Ctx<'static>,
    main: Object<'static>,
    context: Value<'static>,
    track: Function<'static>,
    tick: Function<'static>,
    turn: Function<'static>,
    end_turn: Function<'static>,
    /// The next turn's message, made ahead so that it is part of the snapshot.
    blank: RefCell<Object<'static>>,
}

thread_local! {
    static PRELUDE: Cell<Option<&'static Prelude>> = const { Cell::new(None) };
    static PROGRAM: Cell<Option<Program>> = const { Cell::new(None) };
    static DEFAULT_EXPORT: Cell<Option<&'static Function<'static>>> = const { Cell::new(None) };
    static IS_SNIPPET: Cell<bool> = const { Cell::new(false) };
    static ANY_REJECTION: Cell<bool> = const { Cell::new(false) };
}

pub fn install(context: &Context) {
    context.runtime().set_host_promise_rejection_tracker(Some(Box::new(track_rejection)));
    // SAFETY: Javy never frees the context, and there is one thread to use it.
    let ctx = unsafe { Ctx::from_raw(context.as_raw()) };
    match Prelude::load(&ctx).and_then(|prelude| crate::extensions::register(&ctx).map(|()| prelude)) {
        Ok(prelude) => PRELUDE.set(Some(Box::leak(Box::new(prelude)))),
        Err(error) => host::fault("trap", &format!("{error}: {:?}", ctx.catch().as_exception()), ""),
    }
    heap::prepare_for_snapshot(&ctx);
}

fn track_rejection<'js>(_: Ctx<'js>, promise: Value<'js>, reason: Value<'js>, handled: bool) {
    let Some(prelude) = PRELUDE.get() else { return };
    ANY_REJECTION.set(true);
    let raw = prelude.ctx.as_raw().as_ptr();
    let mut arguments = [promise.as_raw(), reason.as_raw(), if handled { qjs::JS_TRUE } else { qjs::JS_FALSE }];
    // SAFETY: the three arguments are alive and only borrowed; the result is freed.
    unsafe {
        let result = qjs::JS_Call(raw, prelude.track.as_raw(), qjs::JS_UNDEFINED, 3, arguments.as_mut_ptr());
        qjs::JS_FreeValue(raw, result);
    }
}

#[unsafe(no_mangle)]
extern "C" fn caxton_call(mode: u32, seed: u64, max_output: usize, max_memory: usize) {
    fastrand::seed(seed);
    encode::set_limit(max_output);
    heap::set_cap(max_memory);
    intl::forget();
    let prelude = PRELUDE.get().expect("the runtime is initialised");
    let granted =
        if host::may_fetch() { prelude.function("grantFetch").and_then(|grant| grant.call(())) } else { Ok(()) };
    let outcome = granted.and_then(|()| match mode {
        mode::LOAD => prelude.load_program(),
        mode::SCRIPT => prelude.run_script(),
        mode::VALUE | mode::RAW => prelude.call_default(mode == mode::RAW),
        _ => prelude.take_turn(mode == mode::KEPT_TURN),
    });
    if let Err(error) = outcome {
        prelude.fail(error, None);
    }
}

impl Prelude {
    fn load(ctx: &Ctx<'static>) -> Result<Self> {
        // SAFETY: the context is alive.
        unsafe { qjs::JS_AddIntrinsicAToB(ctx.as_raw().as_ptr()) };
        let (module, done) = Module::declare(ctx.clone(), "caxton:boot", "export * from './main.js'")?.eval()?;
        done.finish::<()>()?;
        decode::install(ctx);
        let main = module.namespace()?;
        Ok(Self {
            ctx: ctx.clone(),
            context: main.get("context")?,
            track: main.get("trackRejection")?,
            tick: main.get("tick")?,
            turn: main.get("turn")?,
            end_turn: main.get("endTurn")?,
            blank: RefCell::new(main.get::<_, Function>("blankMessage")?.call(())?),
            main,
        })
    }

    fn function(&self, name: &str) -> Result<Function<'static>> {
        self.main.get(name)
    }

    fn load_program(&self) -> Result<()> {
        let ctx = &self.ctx;
        let mut source = host::input(slot::INPUT);
        let (snippet, shared) = attachment::detach(ctx, &mut source)?;
        for name in shared {
            self.settle(Module::evaluate(ctx.clone(), "shared", format!("import {name:?}"))?.into_value())?;
        }
        let program = Program::link(ctx, source, snippet).unwrap_or_else(|error| self.fail(error, Some("syntax")));
        PROGRAM.set(Some(program));
        self.function("reset")?.call::<_, ()>(())?;

        let exports = program.exports(ctx)?;
        let mut names = exports.own_keys(Filter::new().string()).collect::<Result<Vec<String>>>()?;
        names.retain(|name| ENTRY_POINTS.contains(&name.as_str()));
        if snippet {
            names = vec!["default".into()];
            encode::convert_with(self.function("toData")?);
            IS_SNIPPET.set(true);
        } else if !names.is_empty() {
            self.settle(program.evaluate(ctx)?)?;
            self.check_rejections()?;
        }
        // A snippet's top level has not run, so its exports cannot be read yet.
        let exports = if snippet { Object::new(ctx.clone())? } else { exports };
        let summary: Value = self.function("loaded")?.call((exports.clone(), names))?;
        if let Ok(function) = exports.get::<_, Function>("default") {
            DEFAULT_EXPORT.set(Some(Box::leak(Box::new(function))));
        }
        self.output("exports", &summary)?;
        ANY_REJECTION.set(false);
        heap::prepare_for_snapshot(ctx);
        Ok(())
    }

    fn run_snippet(&self, input: &Value<'static>) -> Result<Value<'static>> {
        let program = PROGRAM.get().expect("a program is loaded");
        self.function("beginSnippet")?.call::<_, ()>((input.clone(),))?;
        self.settle(program.evaluate(&self.ctx)?)?;
        let outcome = (program.snippet_outcome(&self.ctx), program.exports(&self.ctx)?, input.clone());
        self.function("finishSnippet")?.call(outcome)
    }

    fn run_script(&self) -> Result<()> {
        let program = PROGRAM.get().expect("a program is loaded");
        let outputs = host::outputs();
        self.settle(program.evaluate(&self.ctx)?)?;
        while self.tick.call(())? {
            self.run_jobs()?;
        }
        self.check_rejections()?;
        if host::outputs() == outputs {
            self.function("explainSilence")?.call::<_, ()>((program.exports(&self.ctx)?,))?;
        }
        Ok(())
    }

    fn call_default(&self, raw: bool) -> Result<()> {
        let input = if raw {
            TypedArray::new(self.ctx.clone(), host::input(slot::INPUT))?.into_value()
        } else {
            decode::slot(&self.ctx, slot::INPUT)?
        };
        let result = self.settle(match DEFAULT_EXPORT.get() {
            Some(function) => function.call((input.clone(), self.context.clone()))?,
            None if IS_SNIPPET.get() => self.run_snippet(&input)?,
            None => host::fault("js_error", "the module's default export is missing, or is not a function", ""),
        })?;
        self.check_rejections()?;
        if raw {
            return self.function("writeRaw")?.call((result,));
        }
        self.output("output", &result)?;
        // The instance is about to go, so freeing would be time lost.
        forget((input, result));
        Ok(())
    }

    fn take_turn(&self, kept: bool) -> Result<()> {
        let message = self.blank.borrow().clone();
        let event = decode::turn(&self.ctx, slot::INPUT, &message)?;
        self.settle(self.turn.call((message, event))?)?;
        self.check_rejections()?;
        self.end_turn.call::<_, ()>(())?;
        if kept {
            self.blank.replace(self.function("blankMessage")?.call(())?);
            self.function("reset")?.call::<_, ()>(())?;
        }
        Ok(())
    }

    fn output(&self, root: &str, value: &Value<'static>) -> Result<()> {
        let mut encoder = Encoder::new();
        encoder.root(&self.ctx, root, value)?;
        encoder.send(channel::RESULT);
        Ok(())
    }

    /// Runs the event loop until `value`, which may be a promise, is settled.
    fn settle(&self, value: Value<'static>) -> Result<Value<'static>> {
        self.run_jobs()?;
        let Some(promise) = value.as_promise() else {
            return self.adopt_thenable(value);
        };
        while promise.state() == PromiseState::Pending {
            if !self.tick.call(())? {
                self.check_rejections()?;
                host::fault("js_error", "a promise can never settle: no timer or host call is left to resolve it", "");
            }
            self.run_jobs()?;
        }
        promise.result().expect("the promise is settled")
    }

    /// Libraries have promises of their own.
    fn adopt_thenable(&self, value: Value<'static>) -> Result<Value<'static>> {
        match value.as_object() {
            Some(object) if object.get::<_, Value>(rquickjs::atom::PredefinedAtom::Then)?.is_function() => {
                self.settle(self.function("adopt")?.call((value,))?)
            }
            _ => Ok(value),
        }
    }

    fn run_jobs(&self) -> Result<()> {
        let mut job_context = std::ptr::null_mut();
        loop {
            // SAFETY: the context and its runtime are alive.
            match unsafe { qjs::JS_ExecutePendingJob(qjs::JS_GetRuntime(self.ctx.as_raw().as_ptr()), &mut job_context) }
            {
                0 => return Ok(()),
                ..0 => return Err(Error::Exception),
                _ => {}
            }
        }
    }

    fn check_rejections(&self) -> Result<()> {
        if ANY_REJECTION.get() { self.function("throwUnhandled")?.call(()) } else { Ok(()) }
    }

    fn fail(&self, error: Error, kind: Option<&str>) -> ! {
        if !error.is_exception() {
            host::fault("js_error", &error.to_string(), "");
        }
        let thrown = self.ctx.catch();
        let described = self.function("describe").and_then(|describe| {
            let parts: Vec<Value> = describe.call((thrown.clone(),))?;
            parts.iter().map(encode::lossy).collect::<Result<Vec<_>>>()
        });
        let retry = self.function("allowsRetry").and_then(|allows| allows.call((thrown,))).unwrap_or(true);
        match described.as_deref() {
            Ok([found, message, stack]) => host::report(kind.unwrap_or(found), message, stack, retry),
            _ => host::report("js_error", "the guest threw a value that cannot be described", "", retry),
        }
    }
}
