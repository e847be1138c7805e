"""Answers from a result store: summaries, checks, exports, explanations and the HTML report."""

# Named here, so that the command line can list them without importing Arrow.
LAYOUT_NAMES = ("results", "forecasts", "nixtla", "hub", "paths", "windows")
# The defaults of `check`.
MAX_GAP = 10.0
MAX_COVERAGE_DROP = 0.25
