"""The forms in which results leave as a table.

Each is a module with two functions. `tables` yields the rows, block by block. `their_columns`
says what the input's label columns are called in it, so that a frame can have their types.
"""

LAYOUTS = ("results", "forecasts", "nixtla", "hub")
