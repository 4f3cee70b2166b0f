"""The pass that holds every row, for the paper's methods."""

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.scanner import Scanner
from reconciliation.sources.parts import Part


def part_rows(scanner: Scanner, part: Part) -> list[tuple[Rows, Ints, Floats | None]]:
    """For each batch, its rows, their classes and their factors."""
    found = []
    for batch in part.batches([*scanner.layout.class_inputs, *scanner.layout.number_columns]):
        local, classes = scanner.classes(batch)
        found.append((scanner.rows(batch, classes[local]), classes[local], scanner.factors(batch)))
    return found
