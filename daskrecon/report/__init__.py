"""Answers from a result store: summaries, exports, explanations and the HTML report."""

# Named here, so that the command line can list them without importing Arrow.
LAYOUT_NAMES = ("results", "forecasts", "nixtla", "hub")
