# shellcheck shell=bash
# Sourced by every script: the project's root, its build cache, and installing what is missing.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# Outside the checkout, so that a fresh clone reuses earlier builds.
CACHE=${CAXTON_BUILD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/caxton_ex_build}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$CACHE/target}
case ${LC_ALL:-${LANG:-}} in *[Uu][Tt][Ff]*) ;; *) export LC_ALL=C.UTF-8 ;; esac
[ -d "$HOME/.cargo/bin" ] && PATH=$PATH:$HOME/.cargo/bin

say() { printf '==> %s\n' "$*" >&2; }
die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}
have() { command -v "$1" >/dev/null 2>&1; }

# install_packages ADVICE PACKAGE...: installs Debian packages, or stops with the advice for other systems.
install_packages() {
  local advice=$1 missing=() package sudo=()
  shift
  have apt-get || die "$advice"
  for package in "$@"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$(id -u)" -ne 0 ]; then
    have sudo || die "as root, run: apt-get install ${missing[*]}"
    sudo=(sudo)
  fi
  say "Installing ${missing[*]}"
  { "${sudo[@]}" apt-get update -q &&
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends "${missing[@]}"; } >&2 ||
    die "$advice"
}

need_elixir() {
  have mix && return
  install_packages "install Elixir 1.14 or later: https://elixir-lang.org/install.html" elixir erlang-dev erlang-nox
}

need_rust() {
  local advice="install Rust 1.95 or later: https://rustup.rs" minor
  have cc || install_packages "install a C compiler, which Rust links with" build-essential
  have cargo || install_packages "$advice" rustc-web cargo-web
  minor=$(cargo --version | cut -d. -f2)
  [ "$minor" -ge 95 ] || die "$(cargo --version) is too old; $advice"
}

need_node() {
  have node && have npm && return
  install_packages "install Node.js 20 or later: https://nodejs.org" nodejs npm
}

# need_python_packages FILE [NAME]: installs the requirements in FILE into an environment of ours, and puts that on the PATH.
need_python_packages() {
  local environment=$CACHE/${2:-python}
  if ! cmp -s "$1" "$environment/requirements.txt"; then
    python3 -c 'import ensurepip' 2>/dev/null || install_packages "install Python 3.11 or later" python3 python3-venv
    say "Installing the Python packages of ${1#"$ROOT"/}"
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --requirement "$1" >&2
    cp "$1" "$environment/requirements.txt"
  fi
  PATH=$PATH:$environment/bin
}

need_go() {
  have go || install_packages "install Go 1.24 or later: https://go.dev/dl" golang-go
  [ "$(go env GOVERSION | cut -d. -f2 | tr -dc 0-9)" -lt 24 ] || return 0
  # Debian 12's Go cannot export functions, or fetch a newer Go by itself.
  local toolchain
  toolchain=golang.org/toolchain@v0.0.1-go1.24.6.$(go env GOOS)-$(go env GOARCH)
  (cd / && GOMODCACHE=$CACHE/go GOFLAGS=-modcacherw go mod download "$toolchain") || die "install Go 1.24 or later: https://go.dev/dl"
  chmod -R +x "$CACHE/go/$toolchain"/{bin,pkg/tool}
  PATH=$CACHE/go/$toolchain/bin:$PATH
}

# need_jade: JADE and the one library that it needs, from Maven Central, as CAXTON_JADE_CLASSPATH.
need_jade() {
  local artifact
  { have javac && have mvn; } || install_packages "install a JDK and Maven" default-jdk-headless maven
  for artifact in net.sf.ingenias:jade:4.3 commons-codec:commons-codec:1.15; do
    [ -f "$CACHE/jade/$(echo "${artifact#*:}" | tr : -).jar" ] ||
      (cd / && mvn --quiet --batch-mode dependency:copy -Dartifact="$artifact" -DoutputDirectory="$CACHE/jade" >&2)
  done
  export CAXTON_JADE_CLASSPATH="$CACHE/jade/*"
}

with_javy() {
  [ "${CAXTON_JAVY:-true}" = true ] && return
  say "Leaving out native/caxton_javy, since CAXTON_JAVY is not true"
  return 1
}

# need_toolchains: what builds the examples of every SDK.
need_toolchains() {
  need_npm_packages "$ROOT"
  need_python_packages "$ROOT/test/requirements.txt"
  need_go
  install_packages "install clang 19 with wasi-libc and libc++, and Rust's wasm32-wasip1 target" \
    build-essential rustc-web cargo-web rust-web-src clang-19 lld-19 llvm-19 libclang-19-dev wasi-libc \
    libclang-rt-19-dev-wasm32 libc++-19-dev-wasm32 libc++abi-19-dev-wasm32
}

# need_npm_packages DIR [FLAG]: installs the packages locked in DIR, unless they are there already.
need_npm_packages() {
  need_node
  [ "$1/node_modules/.package-lock.json" -nt "$1/package-lock.json" ] && return
  say "Installing the npm packages of ${1#"$ROOT"/}"
  (cd "$1" && npm ci --no-audit --no-fund ${2:+"$2"} >&2)
}

sha256() { if have sha256sum; then sha256sum "$@"; else shasum -a 256 "$@"; fi; }
