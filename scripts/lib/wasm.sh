# shellcheck shell=bash
# Sourced after common.sh: cargo for wasm32-wasip1.

# wasm_cargo COMMAND ARG...: with rustup's target and wasi-sdk where they exist, and otherwise with Debian's packages.
wasm_cargo() {
  local command=$1
  shift
  if [ -n "${WASI_SDK:-}" ] && rustup target list --installed 2>/dev/null | grep -qx wasm32-wasip1; then
    CARGO_TARGET_WASM32_WASIP1_RUSTFLAGS="${WASM_RUSTFLAGS:-}" cargo "$command" --target wasm32-wasip1 "$@"
    return
  fi
  install_packages "run 'rustup target add wasm32-wasip1', install wasi-sdk and libclang, and set WASI_SDK to wasi-sdk's folder" \
    rustc-web cargo-web rust-web-src rust-web-clippy clang-19 lld-19 llvm-19 libclang-19-dev libclang-rt-19-dev-wasm32 wasi-libc
  env PATH="/usr/bin:$PATH" RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR="$CARGO_TARGET_DIR/wasm" \
    RQUICKJS_SYS_NO_WASI_SDK=1 LIBCLANG_PATH=/usr/lib/llvm-19/lib \
    CC_wasm32_wasip1=clang-19 AR_wasm32_wasip1=llvm-ar-19 \
    CFLAGS_wasm32_wasip1="--sysroot=/usr -isystem /usr/include/wasm32-wasi -mbulk-memory -mnontrapping-fptoint -ffile-prefix-map=$CARGO_TARGET_DIR=target" \
    BINDGEN_EXTRA_CLANG_ARGS_wasm32_wasip1="-nostdlibinc -isystem /usr/include/wasm32-wasi -fvisibility=default" \
    CARGO_TARGET_WASM32_WASIP1_LINKER=wasm-ld-19 \
    CARGO_TARGET_WASM32_WASIP1_RUSTFLAGS="-C link-self-contained=no -L /usr/lib/wasm32-wasi \
      -C link-arg=/usr/lib/llvm-19/lib/clang/19/lib/wasi/libclang_rt.builtins-wasm32.a ${WASM_RUSTFLAGS:-}" \
    "/usr/bin/$([ "$command" = clippy ] && echo cargo-clippy || echo cargo)" "$command" \
    --target wasm32-wasip1 -Zbuild-std=std,panic_abort "$@"
}
