name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, macos-15, windows-2022]
        python: ["3.11", "3.14"]
        include:
          - { os: ubuntu-24.04-arm, python: "3.12" }
          - { os: ubuntu-24.04, python: "3.13" }
          # As the wheels are built. The other job on Windows has MSVC, and so no vectors.
          - { os: windows-2022, python: "3.14", compiler: clang-cl }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      GMRFCORE_DATA: none # skip the tests that need the real data
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: matrix.compiler
        run: echo "CC=${{ matrix.compiler }}" >> "$GITHUB_ENV"
        shell: bash
      - run: python -m pip install --editable ".[test]"
      - run: python -m pytest -q -n auto
