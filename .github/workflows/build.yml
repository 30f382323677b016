# Builds the .vsix on each platform, tests it there, and keeps it as an artifact.
name: build

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  ORT_DISABLE_TELEMETRY: "1"

jobs:
  vsix:
    name: ${{ matrix.target }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-22.04, target: linux-x64 }
          - { os: windows-latest, target: win32-x64 }
          - { os: macos-latest, target: darwin-arm64 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: npm ci
      - run: npm run build
      - run: npm run lint && npm run typecheck

      - name: Unit tests
        if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y redis-server && npm run test:unit
      - name: Unit tests that need neither Redis nor POSIX signals
        if: runner.os != 'Linux'
        run: npm run test:unit -- --exclude 'test/cluster/**' --exclude test/cli/interruptions.test.ts

      - name: The extension in desktop VS Code
        run: ${{ runner.os == 'Linux' && 'xvfb-run -a' || '' }} npm run test:host -- --desktop
      - name: The .vsix, npm's tarball and a git URL, outside the checkout
        run: npm run test:install

      - run: npm run package
      - uses: actions/upload-artifact@v4
        with:
          name: sparselens-${{ matrix.target }}
          path: sparselens.vsix
