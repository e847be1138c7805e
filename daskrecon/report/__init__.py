"""Answers from a result store: summaries, exports, explanations and the HTML report."""
