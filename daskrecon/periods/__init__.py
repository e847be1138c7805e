"""Reconciling days, weeks, months and years on the real calendar.

All that was forecast from one origin is one reconciliation. So `time` holds the origins, and each
series at each step, such as the second quarter ahead, is a series of its own to the engine.

This package is an adapter above the engine. `PeriodInputs` is the way in, and the coordinates of
`PeriodHierarchy` are the way out.
"""
