# Fails a pull request that makes a case slower, or its memory larger, than on the base branch or in the last release.
# Answers and iteration counts are checked by .ci/run, against .ci/baseline.json.
name: Benchmarks

on:
  pull_request:
    types: [opened, synchronize, reopened, labeled]

env:
  LAST_RELEASE: d73c455
  # The label says that cases are renamed or removed on purpose. The report still names them.
  ACCEPT: ${{ contains(github.event.pull_request.labels.*.name, 'cases-changed') && '--accept=*' || '--accept-new' }}

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the earlier commits too
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pins.txt
      - run: python -m pip install --constraint pins.txt --editable .
      # HEAD is the merge commit. Its first parent is the base as it was then, even if this run is repeated later.
      - name: Time this change against its base and the last release
        run: >
          workbench bench --against HEAD^1 --against "$LAST_RELEASE" --check time,memory "$ACCEPT"
          --markdown "$RUNNER_TEMP/benchmarks.md"
      - name: Show the report on the pull request's checks
        if: ${{ !cancelled() }}
        run: cat "$RUNNER_TEMP/benchmarks.md" >> "$GITHUB_STEP_SUMMARY"
