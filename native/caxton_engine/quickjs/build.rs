//! Copies QuickJS-ng out of its crate, applies `patches/` in order, and compiles it for WASI.

use diffy::patch_set::{FileOperation, ParseOptions, PatchSet};
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const SOURCES: [&str; 4] = ["quickjs.c", "libregexp.c", "libunicode.c", "dtoa.c"];
const BINDINGS: [&str; 3] = ["bindings/wasm32-wasip1.rs", "inlines/ptr_32_nan_boxing.rs", "inlines/common.rs"];

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=patches");
    println!("cargo::rerun-if-env-changed=WASI_SDK");
    let (upstream, out) = (find_upstream()?, PathBuf::from(env::var("OUT_DIR")?));

    let bindings = BINDINGS.map(|file| fs::read_to_string(upstream.join("src").join(file)));
    fs::write(out.join("bindings.rs"), bindings.into_iter().collect::<std::io::Result<String>>()?)?;

    let headers = files(&upstream.join("quickjs"), "h")?;
    for file in headers.into_iter().chain(SOURCES.map(|name| upstream.join("quickjs").join(name))) {
        fs::write(out.join(file.file_name().ok_or("a source has no name")?), fs::read(&file)?)?;
    }
    for patch in files(Path::new("patches"), "patch")? {
        apply(&patch, &out).map_err(|error| format!("{} does not apply: {error}", patch.display()))?;
    }
    compile(&out);
    Ok(())
}

/// Returns the folder of the published rquickjs-sys. Asking for the metadata also downloads it.
fn find_upstream() -> Result<PathBuf> {
    let cargo = env::var("CARGO")?;
    let output = Command::new(cargo).args(["metadata", "--format-version=1"]).stderr(Stdio::inherit()).output()?;
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let package = packages.find(|package| package["name"] == "rquickjs-sys" && !package["source"].is_null());
    let manifest = package.and_then(|package| package["manifest_path"].as_str());
    Ok(Path::new(manifest.ok_or("cargo does not list the published rquickjs-sys")?).with_file_name(""))
}

/// Returns the files in `folder` that have the extension, sorted by name.
fn files(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}

fn apply(patch: &Path, folder: &Path) -> Result<()> {
    let text = fs::read_to_string(patch)?;
    for change in PatchSet::parse(&text, ParseOptions::unidiff()) {
        let change = change?;
        let (FileOperation::Modify { modified, .. }, Some(hunks)) =
            (change.operation().strip_prefix(1), change.patch().as_text())
        else {
            return Err("a patch may only change text files that exist".into());
        };
        let file = folder.join(&*modified);
        fs::write(&file, diffy::apply(&fs::read_to_string(&file)?, hunks)?)?;
    }
    Ok(())
}

fn compile(folder: &Path) {
    let mut build = cc::Build::new();
    if let Some(sdk) = env::var_os("WASI_SDK").map(PathBuf::from) {
        build.compiler(sdk.join("bin/clang")).archiver(sdk.join("bin/ar"));
        build.flag(format!("--sysroot={}", sdk.join("share/wasi-sysroot").display()));
    }
    build
        .define("_GNU_SOURCE", None)
        .define("NDEBUG", None)
        .flags(["-mbulk-memory", "-mnontrapping-fptoint", "-Wno-implicit-const-int-float-conversion"])
        .warnings(false)
        .files(SOURCES.map(|name| folder.join(name)))
        .compile("quickjs");
}
