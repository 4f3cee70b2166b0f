"""Sizes past which an input is refused rather than allowed to exhaust the machine. See docs/formats.md."""

PLAN_BYTES = 4 * 2**20
PLAN_VALUES = 200_000
TABLES = 100
COLUMNS = 2_000
MANIFEST_BYTES = 2**26
LINE_BYTES = 2**20
WORKBOOK_UNPACKED_BYTES = 2**30
WORKBOOK_CELLS = 50_000_000  # from a sheet's first cell to its last
WORKBOOK_MEMORY_BYTES = 2**33
WORKBOOK_SECONDS = 10  # of processor time, and one more for each MiB unpacked
UNPACKED_RATIO = 200  # of a compressed file or an archive, once it is past UNPACKED_FREE_BYTES
UNPACKED_FREE_BYTES = 2**28
MAGNITUDE = 1e30  # the weights square it, and the objective multiplies those
CLASSES = 20_000_000
BYTES_PER_CLASS = 280  # over a whole run, at the least
BINS = 50_000_000
CONSTRAINTS = 10_000_000
CATALOG_KEYS = 200_000_000
BYTES_PER_CATALOG_KEY = 20
CALENDAR_DAYS = 100_000
SCORED_ACTUALS = 200_000_000
BYTES_PER_SCORED_ACTUAL = 48  # to merge them
