"""Sizes past which an input is refused rather than allowed to exhaust the machine. See docs/formats.md."""

from dataclasses import dataclass

PLAN_BYTES = 4 * 2**20
PLAN_VALUES = 200_000
TABLES = 100
OVERRIDES_IN_A_FILE = 100_000
COLUMNS = 2_000
MANIFEST_BYTES = 2**26
LINE_BYTES = 2**20
WORKBOOK_CELLS = 50_000_000  # from a sheet's first cell to its last
WORKBOOK_MEMORY_BYTES = 2**33
WORKBOOK_SECONDS = 10  # of processor time, and one more for each MiB unpacked
UNPACKED_RATIO = 200  # of a compressed file or an archive, once it is past `unpacked_free_bytes`
SUMMED_KEYS = 1_000_000  # in what `compare` gives
MAGNITUDE = 1e30  # the weights square it, and the objective multiplies those
BYTES_PER_CLASS = 280  # over a whole run
BYTES_PER_UNTIED_CLASS = 120  # of a table that only rules and overrides name
BYTES_PER_CLASS_OF_A_MARGIN = 500
BYTES_PER_CLASS_WITH_FACTORS = 1000
BYTES_PER_SMOOTHED_ROW = 700
BYTES_PER_WEIGHED_SERIES = 100
BYTES_PER_CATALOG_KEY = 20
BYTES_PER_SCORED_ACTUAL = 48  # to merge them


@dataclass(frozen=True)
class Limits:
    """The sizes that bound one run. Tests pass small ones, so that a few thousand rows behave like billions."""

    # Past these, an input is refused.
    unpacked_free_bytes: int = 2**28  # up to here, a compressed file may unpack by any ratio
    workbook_unpacked_bytes: int = 2**30
    classes: int = 20_000_000
    bins: int = 50_000_000
    constraints: int = 10_000_000
    smoothed_rows: int = 10_000_000  # of all tables
    catalog_keys: int = 200_000_000
    weighed_series: int = 50_000_000  # of a swept table, under `square_root` and `learned`
    downloaded_rows: int = 5_000_000  # from the planner's pages
    calendar_days: int = 100_000
    scored_actuals: int = 200_000_000
    unchecked_classes: int = 500_000  # so many always fit, and the free memory is not looked at
    unchecked_bytes: int = 2**27  # the same for any other need

    # These cut the work into pieces. They change a result in its last digits at most.
    batch_rows: int = 2**18
    part_rows: int = 2**21
    text_block_bytes: int = 2**22  # of a text file that are parsed at a time
    page_rows: int = 2**17  # in a page of a written column
    buffered_rows: int = 2**21  # of a written row group, whose further columns wait in memory for their turn
    page_cached_rows: int = 2**24  # the written parts of a larger table leave the page cache once they are checked
    uncached_rows: int = 2**20  # the classes of such a table are found again as quickly as they are read back
    held_hashes: int = 2**23  # in the search for duplicate keys; more go through the disk
    listed_releases: int = 25  # on one of the planner's pages
    unswept_classes: int = 200_000  # of a crossed table; with more, its rows are swept
    shallow_classes: int = 2_000_000  # the same, where a table of its totals has a quarter as many rows
    block_rows: int = 2**18  # of a sweep, at the least
    fine_bins: int = 400_000  # about how many a refining pass makes for a table
    kept_rows: int = 200_000  # about how many the first pass keeps of a table whose rows have factors
    kept_rows_per_class: float = 2  # or so many, where that is more
    most_kept_rows: int = 4_000_000  # later passes keep more, up to so many

    # Past these, the solver gives up.
    passes: int = 40
    newton_steps: int = 60
    interior_steps: int = 150

    # Past these, a sample or a coarser grain takes the place of all rows.
    sibling_sets: int = 2048  # in the search for a label that is the sum of the others
    learned_rows: int = 250_000  # of a table in a past snapshot, in whole series
    learned_classes: int = 4_000_000  # of all past snapshots that are learned from
    replayed_classes: int = 500_000  # of a snapshot on which the ways to learn are tried
    tuned_rows: int = 100_000  # of a table in a past snapshot, on which `tune` judges each candidate
    charted_rows: int = 2**20  # of a table whose series are all read for the report
    compared_rows: int = 50_000_000  # of a table that `diff` compares row by row


DEFAULT_LIMITS = Limits()
