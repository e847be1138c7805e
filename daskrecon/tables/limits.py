"""Limits on the size of tables, set far above real use. They bound the reader's memory."""

MAX_FILE_BYTES = 50 * 10**9
MAX_LINE_BYTES = 64 * 2**20
MAX_LABEL_LENGTH = 10_000
MAX_TABLE_CELLS = 10**9  # rows × the columns that are read, in one table
MAX_ARRAY_CELLS = 500_000_000  # times × extra labels × series × entries, in one variable
MAX_WORKBOOK_BYTES = 10**9  # unpacked
MAX_SHEET_CELLS = 50_000_000  # in the rectangle from A1 to the last cell that is used

# Real tables pack 5 to 50 times. This ratio counts only once the floor has been unpacked.
MAX_PACKING_RATIO = 300
PACKING_FLOOR_BYTES = 64 * 2**20
