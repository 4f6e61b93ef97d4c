//! Javy as it comes. It imports WASI alone, where our engine also imports its host.

use javy_plugin_api::{Config, import_namespace};

import_namespace!("caxton-portable-v1");

#[unsafe(export_name = "initialize-runtime")]
extern "C" fn initialize_runtime() {
    javy_plugin_api::initialize_runtime(config, |runtime| runtime).expect("the runtime starts");
}

fn config() -> Config {
    let mut config = Config::default();
    config.event_loop(true).text_encoding(true).javy_stream_io(true).redirect_stdout_to_stderr(true);
    config
}
