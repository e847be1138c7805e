"""Limits on values, set far above real use. Past them we refuse before any work starts."""

PMF_TOLERANCE = 1e-4  # how far from 1 a pmf may sum, as rounded files do; it is then rescaled
FEWEST_POINT_ERRORS = 2  # residuals or past errors, to give a point forecast a spread
MAX_VALUE = 1e100  # of any parameter or actual, so that squares stay finite
MAX_COUNT_MEAN = 1e12  # float64 still holds every whole number in sums of these
MAX_PMF_COUNT = 20_000_000  # largest count in a pmf
MAX_SPAN = 20_000_000  # counts over which one forecast, or one sum of them, is spread
MAX_TABLE_ENTRIES = 100_000_000  # tabulated probabilities in one reconciliation
MAX_EXACT_COUNT = 5_000_000  # mean + 10 standard deviations, for exact and top_down
MAX_PARTICLE_CELLS = 400_000_000  # sums × samples that a sampler holds at once
MAX_SERIES = 5_000_000
MAX_DEPTH = 2_000  # edges from a top down to a bottom; the work grows with its cube
MAX_RETURNED_CELLS = 500_000_000  # from sample, probabilities and covariance


# The size of tables. These bound the reader's memory.
MAX_FILE_BYTES = 50 * 10**9
MAX_LINE_BYTES = 64 * 2**20
MAX_BLANK_LINES = 1_100_000  # a spreadsheet may save all of its 1,048,576 rows
MAX_LABEL_LENGTH = 10_000
MAX_TABLE_CELLS = 10**9  # rows × the columns that are read, in one table
MAX_ARRAY_CELLS = 500_000_000  # times × extra labels × series × entries, in one variable
MAX_WORKBOOK_BYTES = 10**9  # unpacked
MAX_SHEET_CELLS = 50_000_000  # in the rectangle from A1 to the last cell that is used

# Real tables pack 5 to 50 times. This ratio counts only once the floor has been unpacked.
MAX_PACKING_RATIO = 300
PACKING_FLOOR_BYTES = 64 * 2**20
