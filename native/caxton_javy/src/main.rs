//! Javy's own code generator, for output that runs on any wasmtime.

use anyhow::{Context, Result, bail};
use javy_codegen::{Generator, JS, LinkingKind, Plugin, SourceEmbedding};
use std::{fs, path::Path};
use wasmtime::{Engine, Linker, Store};
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wizer::Wizer;

const USAGE: &str = "usage: caxton_javy validate PLUGIN | init PLUGIN OUTPUT | static|dynamic PLUGIN SCRIPT OUTPUT";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let runtime = tokio::runtime::Runtime::new()?;
    let (output, bytes) = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["validate", plugin] => return read(plugin).map(drop),
        ["init", plugin, output] => (output, runtime.block_on(initialize(&read(plugin)?))?),
        [linking @ ("static" | "dynamic"), plugin, script, output] => {
            let mut generator = Generator::new(Plugin::new(runtime.block_on(initialize(&read(plugin)?))?.into())?);
            generator.linking(if linking == "static" { LinkingKind::Static } else { LinkingKind::Dynamic });
            generator.source_embedding(SourceEmbedding::Omitted);
            (output, runtime.block_on(generator.generate(&JS::from_file(Path::new(script))?))?)
        }
        _ => bail!(USAGE),
    };
    fs::write(output, bytes).with_context(|| format!("cannot write {output}"))
}

fn read(path: &str) -> Result<Plugin> {
    Plugin::new_from_path(path).with_context(|| format!("{path} is not a Javy plugin"))
}

/// The plugin with its JavaScript runtime already made.
async fn initialize(plugin: &Plugin) -> Result<Vec<u8>> {
    let mut store = Store::new(&Engine::default(), WasiCtxBuilder::new().inherit_stderr().build_p1());
    let mut wizer = Wizer::new();
    let initialized = wizer.init_func("initialize-runtime").keep_init_func(true).run(
        &mut store,
        plugin.as_bytes(),
        async |store, module| {
            let mut linker = Linker::new(store.engine());
            wasmtime_wasi::p1::add_to_linker_async(&mut linker, |wasi| wasi)?;
            linker.instantiate_async(store, module).await
        },
    );
    Ok(initialized.await?)
}
