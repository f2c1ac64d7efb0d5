# The README's commands, on real Windows and macOS.
name: laptops

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux-result:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install . pytest hypothesis
      - run: mkdir linux && python -m tests.test_platforms linux
      - uses: actions/upload-artifact@v4
        with:
          name: linux
          path: linux
          include-hidden-files: true

  test:
    needs: linux-result
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest, macos-15-intel]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 90
    env:
      TILESTREAM_LINUX_RESULT: linux
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v4
        with:
          name: linux
          path: linux
      - run: python -m pip install --only-binary ":all:" .
      - run: tilestream demo
      - run: python -m pip install -e ".[dev]"
      - run: python -m pytest -n auto --dist loadgroup
