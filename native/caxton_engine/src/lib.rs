//! The guest: QuickJS as a Javy plugin, with an event loop, web APIs and `ctx`.
//!
//! The host calls `initialize-runtime` once and `caxton_call` to load each
//! program, and snapshots memory after both. Whatever is done before a snapshot
//! costs a call nothing.

mod attachment;
mod bindings;
mod call;
mod date;
mod decode;
mod encode;
mod extensions;
mod heap;
mod host;
mod import;
mod intl;
mod library;
mod modules;
mod node_modules;
mod nursery;
mod program;
mod replay;
mod wasi;
mod web;

use javy_plugin_api::{Config, import_namespace, javy::Runtime};

import_namespace!("caxton-engine-v1");

/// The hash of this engine's source, by which CI finds a stale build.
#[unsafe(link_section = "caxton_source_sha256")]
#[used]
static SOURCE_HASH: [u8; 64] =
    *env!("CAXTON_SOURCE_SHA256").as_bytes().first_chunk().expect("scripts/build-engine sets the hash");

#[unsafe(export_name = "initialize-runtime")]
extern "C" fn initialize_runtime() {
    javy_plugin_api::initialize_runtime(config, extend).expect("the runtime starts");
}

fn config() -> Config {
    let mut config = Config::default();
    config.event_loop(true).weak_ref(true);
    config
}

fn extend(runtime: Runtime) -> Runtime {
    let context = runtime.context();
    context.runtime().set_loader(modules::Builtins, modules::Builtins);
    call::install(context);
    runtime
}
