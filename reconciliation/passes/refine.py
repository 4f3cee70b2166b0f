"""The pass that cuts bins finer around each class's shadow price."""

from reconciliation.arrays.bins import Bins, Window
from reconciliation.passes.scanner import Scanner
from reconciliation.tables.source import Part


def fine_bins(job: tuple[Scanner, Window], part: Part) -> list[Bins]:
    scanner, window = job
    found = [window.fine_bins(rows, local, classes) for rows, local, classes in scanner.scan(part)]
    return [Bins.merged(found, len(window.shadow_price))] if found else []
