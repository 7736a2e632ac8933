# Fails a pull request that makes a case slower, or its memory larger, than on the base branch.
# Answers and iteration counts are checked by .ci/run, against .ci/baseline.json.
name: Benchmarks

on: pull_request

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the base branch too
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pins.txt
      - run: python -m pip install --constraint pins.txt --editable .
      - name: Time this change against the base branch
        run: >
          workbench bench --against "origin/$GITHUB_BASE_REF" --check time,memory
          --markdown "$RUNNER_TEMP/benchmarks.md"
      - name: Show the report on the pull request's checks
        if: ${{ !cancelled() }}
        run: cat "$RUNNER_TEMP/benchmarks.md" >> "$GITHUB_STEP_SUMMARY"
