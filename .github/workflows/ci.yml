name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { elixir: "1.14", otp: "25", format: true, javy: true }
          - { elixir: "1.19", otp: "28", format: false, javy: false }
    # The scripts install what they need from Debian's packages.
    container: elixir:${{ matrix.elixir }}-otp-${{ matrix.otp }}
    env:
      CAXTON_CHECK_FORMAT: ${{ matrix.format }}
      CAXTON_JAVY: ${{ matrix.javy }}
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
