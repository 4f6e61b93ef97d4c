//! How each form of program is entered, to load it and to call it.

use crate::{
    Fault, Kind, ProgramId, Snapshot,
    code::Form,
    fault::refusal,
    guest::Exit,
    instance::Instance,
    rewrite::{ABI_VERSION, INITIALIZE, START, TURN},
};
use caxton_wire::{Writer, abi::mode};
use wasmtime::{Extern, Result, Trap, bail, format_err};

const SUPPORTED_ABI: u32 = 1;
/// The exports that are reported for a WebAssembly agent, so that it gets the events of a JavaScript agent that has
/// them all.
const AGENT: [&str; 9] = [
    "init",
    "onMessage",
    "onTimer",
    "shutdown",
    "capabilities",
    "beforeMove",
    "afterMove",
    "beforeClone",
    "afterClone",
];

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

/// Runs the guest. After a stock plugin has compiled its script, this returns the bytecode's address and length.
pub async fn enter(instance: &mut Instance, snapshot: &Snapshot, mode: Mode) -> Result<Option<(u32, u32)>> {
    let loading = matches!(mode, Mode::Load(_));
    let outcome = match (&snapshot.code.form, mode) {
        _ if loading && snapshot.blank => prepare(instance, snapshot).await,
        (Form::Engine(call), _) => {
            let guest = instance.store.data_mut();
            let clamp = |size: usize| u32::try_from(size).unwrap_or(u32::MAX);
            let arguments =
                (engine_mode(mode), guest.seed(), clamp(guest.caps.max_output), clamp(guest.caps.max_memory));
            instance.call_export::<_, ()>(call, arguments).await
        }
        (Form::Plugin, Mode::Load(_)) => return compile_script(instance).await.map(Some),
        (Form::Plugin, _) => instance.call("invoke", (snapshot.bytecode.0, snapshot.bytecode.1, 0, 0, 0)).await,
        (Form::Linked(module), _) => {
            let linked = link(instance, module).await?;
            linked.get_typed_func::<(), ()>(&mut instance.store, "_start")?.call_async(&mut instance.store, ()).await
        }
        (Form::Command, _) => instance.call("_start", ()).await,
        (Form::Agent(_) | Form::Component(_), Mode::Run { .. }) => {
            Err(Fault::new(Kind::Trap, "the module is an agent; start it with Caxton.Agent").into())
        }
        (Form::Component(_), Mode::Turn { keep: true }) => {
            Err(Fault::new(Kind::Trap, "a component cannot have globals: :keep; use its state").into())
        }
        (Form::Agent(turn), _) => instance.call_export(turn, ()).await,
        (Form::Component(ready), _) => {
            let component = ready.instantiate_async(&mut instance.store).await?;
            component.get_typed_func::<(), ()>(&mut instance.store, "turn")?.call_async(&mut instance.store, ()).await
        }
    };
    instance.store.data_mut().flush_log();
    match outcome {
        Err(error) if !loading && error.downcast_ref() == Some(&Exit(0)) => Ok(None),
        Err(error) => Err(explain(instance, snapshot, error)),
        Ok(()) => Ok(None),
    }
}

fn engine_mode(mode: Mode) -> u32 {
    match mode {
        Mode::Load(_) => mode::LOAD,
        Mode::Run { script: true, .. } => mode::SCRIPT,
        Mode::Run { raw: true, .. } => mode::RAW,
        Mode::Run { .. } => mode::VALUE,
        Mode::Turn { keep: true } => mode::KEPT_TURN,
        Mode::Turn { .. } => mode::TURN,
    }
}

/// The start-up work that comes before the snapshot.
async fn prepare(instance: &mut Instance, snapshot: &Snapshot) -> Result<()> {
    let code = &snapshot.code;
    let plugin = matches!(code.form, Form::Engine(_) | Form::Plugin | Form::Linked(_));
    for name in [START, "_initialize", INITIALIZE] {
        if (plugin || name != INITIALIZE)
            && code.core.as_ref().is_some_and(|core| core.ready.module().get_export(name).is_some())
        {
            instance.call::<(), ()>(name, ()).await?;
        }
    }
    let mut exports = Writer::new(usize::MAX);
    let _ = exports.list();
    match &code.form {
        Form::Agent(_) => match instance.call(ABI_VERSION, ()).await? {
            SUPPORTED_ABI => instance.check::<(), ()>(TURN)?,
            other => {
                return Err(
                    refusal(&format_err!("it has ABI version {other}, and the host has {SUPPORTED_ABI}")).into()
                );
            }
        },
        Form::Component(ready) => {
            let component = ready.instantiate_async(&mut instance.store).await?;
            let turn = component.get_typed_func::<(), ()>(&mut instance.store, "turn");
            turn.map_err(|_| refusal(&format_err!("it lacks the export \"turn\"")))?;
        }
        Form::Command => instance.check::<(), ()>("_start")?,
        Form::Linked(module) => drop(link(instance, module).await?),
        Form::Engine(_) | Form::Plugin => {}
    }
    if matches!(code.form, Form::Agent(_) | Form::Component(_)) {
        AGENT.iter().for_each(|name| drop(exports.text(name)));
    }
    exports.end();
    instance.store.data_mut().outputs.result = exports.finish();
    Ok(())
}

async fn link(instance: &mut Instance, module: &wasmtime::Module) -> Result<wasmtime::Instance> {
    let imports = module.imports().map(|import| {
        instance.export(import.name()).ok_or_else(|| refusal(&format_err!("its plugin lacks {:?}", import.name())))
    });
    let imports = imports.collect::<Result<Vec<Extern>, _>>()?;
    wasmtime::Instance::new_async(&mut instance.store, module, &imports).await
}

/// Compiles the script in a stock plugin, through the interface of javy-plugin-api 4 and later.
async fn compile_script(instance: &mut Instance) -> Result<(u32, u32)> {
    let source = instance.store.data_mut().take_input();
    let length = u32::try_from(source.len())?;
    let address: u32 = instance.call("cabi_realloc", (0u32, 0u32, 1u32, length)).await?;
    instance.write(address, &source)?;
    let answer: u32 = instance.call("compile-src", (address, length)).await?;
    let [failed, start, length] = *instance.read(answer, 12)?.as_chunks().0 else { bail!("a short answer") };
    let [failed, start, length] = [failed, start, length].map(u32::from_le_bytes);
    if failed & 0xff != 0 {
        let text = String::from_utf8_lossy(instance.read(start, length.min(8192))?).into_owned();
        let (message, stack) = text.split_once('\n').unwrap_or((&text, ""));
        return Err(Fault { stack: stack.into(), ..Fault::new(Kind::Syntax, message) }.into());
    }
    // An empty list of exports: it is a script.
    instance.store.data_mut().outputs.result = vec![0x9f, 0xff];
    Ok((start, length))
}

fn explain(instance: &mut Instance, snapshot: &Snapshot, error: wasmtime::Error) -> wasmtime::Error {
    let trap = error.downcast_ref::<Trap>().copied();
    // Where the stack lies at the bottom of memory, running off it is an access out of bounds.
    if trap == Some(Trap::MemoryOutOfBounds)
        && instance.stack_pointer(&snapshot.code).is_some_and(|pointer| pointer < 4096)
    {
        return Fault::stack_overflow().into();
    }
    let said = instance.store.data().log_tail();
    let quoting = |what: &str| if said.trim().is_empty() { what.into() } else { format!("{what}: {}", said.trim()) };
    match (trap, error.downcast_ref::<Exit>()) {
        // Javy prints an exception, and then aborts.
        (Some(Trap::UnreachableCodeReached), _) if snapshot.code.javy && !said.is_empty() => {
            let (message, stack) = said.split_at(said.find("\n    at ").unwrap_or(said.len()));
            Fault {
                kind: Kind::JsError,
                message: message.lines().last().unwrap_or_default().into(),
                stack: stack.trim_matches('\n').into(),
                retry: true,
            }
            .into()
        }
        (Some(Trap::UnreachableCodeReached), _) => Fault::new(Kind::Trap, quoting("the guest aborted")).into(),
        (_, Some(Exit(status))) => {
            Fault::new(Kind::Trap, quoting(&format!("the guest exited with status {status}"))).into()
        }
        _ => error,
    }
}
