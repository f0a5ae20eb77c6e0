name: Package

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install build twine
      # This builds the source archive, and then the wheel from that archive.
      - run: python -m build
      - run: twine check --strict dist/*
      - run: bash .ci/check-install "$PWD"/dist/sleepzoo-*.whl
      - uses: actions/upload-artifact@v4
        with:
          name: package
          path: dist/
