name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The reference data are not part of the repository, so the tests that read them skip here.
  BIDS_FNORM_SHARED: none

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest]
        python: ["3.11", "3.12", "3.13"]
        include:
          - system: macos-latest
            python: "3.13"
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Put Chrome on the PATH
        if: runner.os == 'macOS'
        run: |
          mkdir "$RUNNER_TEMP/bin" && cd "$RUNNER_TEMP/bin"
          printf '#!/bin/sh\nexec "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome" "$@"\n' >google-chrome
          chmod +x google-chrome
          pwd >>"$GITHUB_PATH"
      - run: bash .ci/run

  oldest:
    name: The oldest versions allowed
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python .github/oldest.py >"$RUNNER_TEMP/oldest.txt"
      - run: PIP_CONSTRAINT="$RUNNER_TEMP/oldest.txt" make test

  newest:
    name: Python 3.14, for which ANTsPy has no wheel
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.14"
      - run: make demo
