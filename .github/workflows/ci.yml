# Not yet run on GitHub Actions: only its syntax is checked, by tests/test_docs.py.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # CI fails without the real data that docs/architecture.md lists. Set the repository
      # variable DATA_URL to a .tar.gz that has those folders at its top.
      - name: Fetch the reference data
        env:
          DATA_URL: ${{ vars.DATA_URL }}
        run: |
          mkdir "$RUNNER_TEMP/data"
          curl --fail --silent --show-error --location "${DATA_URL:?set the variable DATA_URL}" |
            tar -xz -C "$RUNNER_TEMP/data"
          echo "DASKRECON_DATA=$RUNNER_TEMP/data" >> "$GITHUB_ENV"
      - run: .ci/run
