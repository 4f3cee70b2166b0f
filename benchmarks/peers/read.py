"""A library alone, reading one file into memory, and noting how long that took: read.py FILE SECONDS"""

import sys
import time
from pathlib import Path

from pyarrow import csv
from python_calamine import CalamineWorkbook

file, seconds = sys.argv[1:]
started = time.perf_counter()
read = (
    csv.read_csv(file) if file.endswith(".csv") else CalamineWorkbook.from_path(file).get_sheet_by_index(0).to_python()
)
Path(seconds).write_text(str(time.perf_counter() - started))
