name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  nif:
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      matrix:
        include:
          - { target: aarch64-apple-darwin, runner: macos-15 }
          - { target: x86_64-apple-darwin, runner: macos-15 }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04 }
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04 }
          - { target: aarch64-unknown-linux-musl, runner: ubuntu-24.04 }
          - { target: x86_64-unknown-linux-musl, runner: ubuntu-24.04 }
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal --target "$TARGET" && rustup default 1.95
      - if: runner.os == 'Linux'
        run: |
          python3 -m venv "$RUNNER_TEMP/zig"
          "$RUNNER_TEMP/zig/bin/pip" install cargo-zigbuild ziglang
          echo "$RUNNER_TEMP/zig/bin" >> "$GITHUB_PATH"
      - run: scripts/package --nif "$TARGET" "${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist/*.so.tar.gz
          if-no-files-found: error

  publish:
    needs: nif
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: { elixir-version: "1.18", otp-version: "27" }
      - uses: actions/download-artifact@v4
        with: { path: dist, merge-multiple: true }
      - name: Write the checksums, which fails if the tag is not the project's version
        run: |
          scripts/build-engine --check
          scripts/package --checksums
          echo "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" > SOURCE_URL
      - name: Upload the artifacts
        run: gh release create "$GITHUB_REF_NAME" --generate-notes dist/*.so.tar.gz checksum-Elixir.Caxton.Native.exs
        env:
          GH_TOKEN: ${{ github.token }}
      - name: Run a guest on the downloaded NIF
        run: |
          mix deps.get
          mix run -e 'Caxton.Runtime.start_link(); {:ok, m} = Caxton.compile("export default () => 1"); {:ok, 1} = Caxton.run(m, nil)'
      - run: mix hex.publish --yes
        env:
          HEX_API_KEY: ${{ secrets.HEX_API_KEY }}
