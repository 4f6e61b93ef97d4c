//! What a component may import: our WIT world, and WASI 0.2 with no files and no
//! sockets. The rest of WASI links, since language runtimes import it all, and traps if it is called.

use super::{Exit, Guest};
use caxton_wire::abi::MAX_RANDOM;
use wasmtime::{
    AsContextMut, Engine, Result, StoreContextMut, bail,
    component::{Component, InstancePre, Linker, Resource, ResourceAny, ResourceType, Val, types::ComponentItem},
    format_err,
};

const HOST: &str = "caxton:agent/host@1.0.0";

/// The type of every resource. A pollable's number is the time at which it is ready, in milliseconds from the start of
/// the call.
struct Handle;

pub fn link(engine: &Engine, component: &Component) -> Result<InstancePre<Guest>> {
    let mut linker = Linker::new(engine);
    for (interface, import) in component.component_type().imports(engine) {
        let instance = match import.ty {
            ComponentItem::ComponentInstance(instance) if interface == HOST || interface.starts_with("wasi:") => {
                instance
            }
            _ if interface.starts_with("caxton:agent/") => {
                bail!("it imports {interface:?}, and the host has the ABI version of {HOST:?}")
            }
            _ => bail!("it imports {interface:?}, which the host does not offer"),
        };
        let mut functions = linker.instance(interface)?;
        for (name, export) in instance.exports(engine) {
            let full = format!("{}#{name}", interface.split('@').next().unwrap_or_default());
            match export.ty {
                ComponentItem::Resource(_) => {
                    functions.resource(name, ResourceType::host::<Handle>(), |_, _| Ok(()))?
                }
                ComponentItem::ComponentFunc(_) if interface == HOST && name == "call" => {
                    functions.func_wrap_async(name, |store, (request,)| Box::new(call(store, request)))?;
                }
                ComponentItem::ComponentFunc(_) if interface != HOST => {
                    functions.func_new_async(name, move |store, _, arguments, results| {
                        let name = full.clone();
                        Box::new(async move {
                            let result = wasi(store, &name, arguments).await?;
                            results.iter_mut().for_each(|slot| *slot = result.clone());
                            Ok(())
                        })
                    })?
                }
                _ => {}
            }
        }
    }
    linker.instantiate_pre(component)
}

async fn call(mut store: StoreContextMut<'_, Guest>, request: String) -> Result<(Result<String, String>,)> {
    let guest = store.data_mut();
    guest.admit(request.len()).await?;
    Ok((match guest.serve(request.as_bytes()).await? {
        Ok(value) => Ok(String::from_utf8(value)?),
        Err(error) => Err(String::from_utf8(error)?),
    },))
}

async fn wasi(mut store: StoreContextMut<'_, Guest>, name: &str, arguments: &[Val]) -> Result<Val> {
    let ok = |value: Option<Val>| Val::Result(Ok(value.map(Box::new)));
    let guest = store.data_mut();
    guest.throttle(4096).await;
    let (wall, steady) = (guest.world.wall_clock(), guest.world.steady_clock());
    let function = name.split_once('#').map_or("", |(_, function)| function);
    Ok(match (function, arguments) {
        ("now" | "resolution", []) if name.contains("wall-clock") => {
            let time = if function == "now" { wall } else { 1000 };
            Val::Record(vec![
                ("seconds".into(), Val::U64(time / 1_000_000_000)),
                ("nanoseconds".into(), Val::U32((time % 1_000_000_000) as u32)),
            ])
        }
        ("now", []) => Val::U64(steady),
        ("resolution", []) => Val::U64(1000),
        ("subscribe-instant" | "subscribe-duration", [Val::U64(time)]) => {
            let due = time.saturating_add(if function == "subscribe-duration" { steady } else { 0 });
            handle(store, u32::try_from(due.div_ceil(1_000_000)).unwrap_or(u32::MAX))?
        }
        (
            "get-stdin"
            | "get-stdout"
            | "get-stderr"
            | "[method]output-stream.subscribe"
            | "[method]input-stream.subscribe",
            _,
        ) => handle(store, 0)?,
        ("[method]pollable.ready", [pollable]) => Val::Bool(due(&mut store, pollable)? <= steady),
        ("[method]pollable.block", pollables) => first_ready(store, pollables).await?,
        ("poll", [Val::List(pollables)]) => first_ready(store, pollables).await?,
        ("get-random-u64" | "get-insecure-random-u64", []) => Val::U64(guest.seed()),
        ("insecure-seed", []) => Val::Tuple(vec![Val::U64(guest.seed()), Val::U64(guest.seed())]),
        ("get-random-bytes" | "get-insecure-random-bytes", [Val::U64(length)]) if *length <= MAX_RANDOM as u64 => {
            let mut bytes = vec![0; *length as usize];
            guest.world.fill(&mut bytes);
            Val::List(bytes.into_iter().map(Val::U8).collect())
        }
        ("get-environment", []) => {
            let pair = |(name, value)| Val::Tuple(vec![Val::String(name), Val::String(value)]);
            Val::List(guest.environment().await.into_iter().map(pair).collect())
        }
        ("get-arguments" | "get-directories", []) => Val::List(vec![]),
        (
            "initial-cwd"
            | "get-terminal-stdin"
            | "get-terminal-stdout"
            | "get-terminal-stderr"
            | "filesystem-error-code",
            _,
        ) => Val::Option(None),
        ("[method]output-stream.check-write", _) => ok(Some(Val::U64(4096))),
        ("[method]output-stream.flush" | "[method]output-stream.blocking-flush", _) => ok(None),
        ("[method]output-stream.write" | "[method]output-stream.blocking-write-and-flush", [_, Val::List(bytes)]) => {
            let bytes = bytes.iter().filter_map(|byte| if let Val::U8(byte) = byte { Some(*byte) } else { None });
            guest.write_stream(false, &Vec::from_iter(bytes)).map(|()| ok(None))?
        }
        ("[method]input-stream.read" | "[method]input-stream.blocking-read", _) => {
            Val::Result(Err(Some(Box::new(Val::Variant("closed".into(), None)))))
        }
        ("exit", [Val::Result(status)]) => return Err(Exit(status.is_err().into()).into()),
        _ => {
            return Err(
                crate::Fault::new(crate::Kind::Trap, format!("the guest called {name}, which it cannot have")).into()
            );
        }
    })
}

/// Makes a handle. Their number is limited, because a guest that never drops them would grow a table in the host.
fn handle(mut store: StoreContextMut<'_, Guest>, number: u32) -> Result<Val> {
    store.data_mut().requests += 1;
    if store.data().requests > 100_000 {
        bail!("the guest made too many handles");
    }
    Ok(Val::Resource(ResourceAny::try_from_resource(Resource::<Handle>::new_own(number), store)?))
}

fn due(store: &mut StoreContextMut<'_, Guest>, pollable: &Val) -> Result<u64> {
    let Val::Resource(any) = pollable else { bail!("a pollable was expected") };
    Ok(u64::from(any.try_into_resource::<Handle>(store.as_context_mut())?.rep()) * 1_000_000)
}

async fn first_ready(mut store: StoreContextMut<'_, Guest>, pollables: &[Val]) -> Result<Val> {
    let times = pollables.iter().map(|pollable| due(&mut store, pollable)).collect::<Result<Vec<_>>>()?;
    let (first, index) = times.into_iter().zip(0..).min().ok_or_else(|| format_err!("there is nothing to poll"))?;
    let guest = store.data_mut();
    if let Some(wait @ 1..) = first.checked_sub(guest.world.steady_clock()) {
        guest.sleep(wait as f64 / 1e6).await;
    }
    Ok(Val::List(vec![Val::U32(index)]))
}
