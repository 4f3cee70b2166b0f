"""The pass that holds every row, for the paper's methods."""

from reconciliation.arrays import Ints
from reconciliation.arrays.rows import Rows
from reconciliation.passes.scanner import Scanner
from reconciliation.tables.source import Part


def part_rows(scanner: Scanner, part: Part) -> list[tuple[Rows, Ints]]:
    return [(rows, classes.take(local)) for rows, local, classes in scanner.scan(part)]
