"""Survey the pinned tables, refuse what is wrong with them, and assemble the constraints."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation import limits
from reconciliation.arrays import Floats
from reconciliation.arrays.bins import Bins
from reconciliation.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.constraints.calendars import read_calendar
from reconciliation.constraints.coverage import Coverage, unify_spellings
from reconciliation.constraints.implied import implied, plainly_implied
from reconciliation.constraints.layout import Layout, lay_out
from reconciliation.constraints.lookalikes import lookalikes
from reconciliation.constraints.model import TIE_COLUMN, Block, Constraints, Description, calendars_of
from reconciliation.constraints.overrides import describe, override_shares
from reconciliation.constraints.scan import Scanner
from reconciliation.constraints.survey import Survey, survey
from reconciliation.constraints.ties import Tie, match, pairings
from reconciliation.constraints.trees import order_tree
from reconciliation.constraints.untied import untied_keys
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS, Actuals, Plan
from reconciliation.storage import Location
from reconciliation.tables.catalog import Catalog, build_catalog
from reconciliation.tables.duplicates import refuse_duplicates
from reconciliation.tables.source import Source
from reconciliation.text import amount

_SUSPICIOUS_RATIO = 3


def build_constraints(
    plan: Plan,
    snapshot: dt.date | None,
    sources: Mapping[str, Source],
    lookups: Sequence[Source],
    spill: Location,
    workers: Workers,
) -> tuple[Constraints, dict[str, Bins]]:
    """The constraints, and each table's coarse bins for the solver to start from."""
    refusals, notes = Refusals(), [note for source in (*sources.values(), *lookups) for note in source.notes]
    layouts = lay_out(plan, sources, lookups)
    catalogs, calendar_rows = read_lookups(plan, list(layouts.values()), lookups, workers)
    calendars = calendars_of(plan, calendar_rows)
    surveys, coverages, all_faults = {}, {}, {}
    for name, layout in layouts.items():
        own_catalogs = {join.lookup: catalogs[join.lookup] for join in layout.catalogs}
        found, all_faults[name] = survey(sources[name], Scanner(layout, own_catalogs), workers)
        all_faults[name].report(layout, lookups, refusals)
        if found is None:
            refusals.add(f"{name} has no usable rows. Deliver it again, or check its `exclude`.")
            continue
        surveys[name] = found
        with refusals.gathered():
            coverages[name] = Coverage(layout, found.keys, plan.time.for_file(plan.tables[name]), calendars)
        with refusals.gathered():
            notes += check_counted_once(
                plan.tables[name], sources[name], layout, found, coverages.get(name), spill, workers
            )
    _check_lookalikes(plan, layouts, surveys, refusals, notes)
    if len(coverages) < len(layouts):
        refusals.refuse_if_any()
    notes += unify_spellings(list(coverages.values()))
    assembly = _Assembly(surveys, notes, refusals)
    with refusals.gathered():
        assembly.add_ties(plan, coverages)
    assembly.add_overrides(plan, snapshot, coverages)
    refusals.refuse_if_any()
    for name, faults in all_faults.items():
        faults.refuse_impossible(layouts[name])
    constraints = Constraints(
        plan,
        Description(layouts=layouts, blocks=assembly.blocks, notes=notes),
        {name: found.keys for name, found in surveys.items()},
        np.concatenate([found.counts for found in surveys.values()]),
        np.concatenate([found.totals for found in surveys.values()]),
        *assembly.result(),
        catalogs,
        calendar_rows,
    )
    return constraints, {name: found.bins for name, found in surveys.items()}


def check_counted_once(
    file: Actuals,
    source: Source,
    layout: Layout,
    found: Survey,
    coverage: Coverage | None,
    spill: Location,
    workers: Workers,
) -> list[str]:
    """Refuse subtotal rows and duplicate keys. Returns notes on what remains in doubt."""
    refusals, notes, spellings = Refusals(), [], coverage.spellings if coverage else {}
    with refusals.gathered():
        if file.subtotals == "refuse":
            notes = found.subtotals.check(layout, found.keys, found.totals)
    with refusals.gathered():
        if found.uniqueness is None or spellings:
            refuse_duplicates(source, layout.dimensions, spellings, spill, workers)
    refusals.refuse_if_any()
    return notes


def read_lookups(
    plan: Plan, layouts: Sequence[Layout], lookups: Sequence[Source], workers: Workers
) -> tuple[dict[int, Catalog], dict[int, Keys]]:
    catalogs, calendar_rows, refusals = {}, {}, Refusals()
    for number, source in enumerate(lookups):
        key = plan.column_key(plan.lookups[number].key)
        by_row = {c for layout in layouts for s in layout.catalogs if s.lookup == number for c in s.columns}
        by_class = {c for layout in layouts for s in layout.calendars if s.lookup == number for c in s.columns}
        with refusals.gathered():
            if by_row:
                catalogs[number] = build_catalog(source, key, sorted(by_row), workers)
            if by_class or key == "date":
                wanted = {key, *by_class, *GRAINS} - set(map(plan.column_key, plan.lookups[number].ignore))
                calendar_rows[number] = read_calendar(source, (column for column in source.names if column in wanted))
    refusals.refuse_if_any()
    return catalogs, calendar_rows


def _check_lookalikes(
    plan: Plan, layouts: Mapping[str, Layout], surveys: Mapping[str, Survey], refusals: Refusals, notes: list[str]
) -> None:
    samples = {name: found.labels for name, found in surveys.items()}
    if plan.agree is None:
        for message in lookalikes(layouts, samples, None):
            refusals.add(message)
    else:
        pairs = [tie.tables for tie in plan.agree if tie.by is None and set(tie.tables) <= set(samples)]
        notes += lookalikes(layouts, samples, pairs)


class _Assembly:
    """Collects the rows of B."""

    def __init__(self, surveys: Mapping[str, Survey], notes: list[str], refusals: Refusals) -> None:
        self._notes, self._problems = notes, refusals
        self._totals = {name: found.totals for name, found in surveys.items()}
        self._counts = {name: found.counts for name, found in surveys.items()}
        ends = np.cumsum([0, *(found.keys.size for found in surveys.values())])
        self._offsets, self._classes = dict(zip(surveys, ends)), int(ends[-1])
        self.blocks: list[Block] = []
        self._entries: list[tuple[Any, Any, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._rhs: list[Floats] = [np.zeros(0)]
        self._keys = [pa.table({TIE_COLUMN: pa.array([], pa.string()).dictionary_encode()})]

    @property
    def _size(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    def add_ties(self, plan: Plan, coverages: Mapping[str, Coverage]) -> None:
        kept: list[Tie] = []
        for pairing in pairings(plan, coverages, self._notes):
            if plan.agree is None and plainly_implied(pairing, kept):
                continue
            with self._problems.gathered():
                tie = match(pairing)
                if plan.agree is not None or not implied(tie, kept):
                    self._add_tie(tie)
                    kept.append(tie)
        if alone := [name for name in coverages if not any(name in tie.pairing.tables for tie in kept)]:
            self._notes.append(f"No tie includes {', '.join(alone)}.")
        if plan.is_tree_weighting:
            order_tree(plan.weighting, kept, self.blocks, self._counts)

    def _add_tie(self, tie: Tie) -> None:
        tables, tied = tie.pairing.tables, tie.tied
        if self._size + tied.sum() > limits.CONSTRAINTS:
            raise Refused(
                f"Tying {' and '.join(tables)} takes the plan past the limit of {limits.CONSTRAINTS:,} constraints. "
                "Tie them on fewer columns with `agree` and `by`."
            )
        row_of = np.cumsum(tied) - 1 + self._size
        for side, sign in enumerate((1, -1)):
            entries, used = tie.sides[side], tied[tie.numbers[side]]
            classes = entries.classes[used] + self._offsets[tables[side]]
            self._entries.append((row_of[tie.numbers[side][used]], classes, sign * entries.shares[used]))
        keys = tie.keys.take(np.flatnonzero(tied))
        keys = Keys(
            {tie.pairing.coverages[0].layout.name_of(key): column for key, column in keys.columns.items()}, keys.size
        )
        left, right = (tie.totals(side, self._totals[tables[side]])[tied] for side in (0, 1))
        block = self._add_block(" = ".join(tables), tables, keys, left, right, np.zeros(keys.size))
        block.untied = untied_keys(tie, self._totals, self._problems)
        smaller, larger = sorted(map(abs, block.totals))
        if not keys.size:
            self._notes.append(f"{' and '.join(tables)} have no key in common, so nothing ties them.")
        elif larger > _SUSPICIOUS_RATIO * smaller:
            first, second = (f"{table} totals {amount(total)}" for table, total in zip(tables, block.totals))
            self._notes.append(f"{first} where {second}. Check that both use the same unit.")

    def add_overrides(self, plan: Plan, snapshot: dt.date | None, coverages: Mapping[str, Coverage]) -> None:
        for override in plan.overrides:
            if not override.applies(snapshot):
                self._notes.append(f"The {describe(override)} is not dated for this snapshot, and was skipped.")
                continue
            with self._problems.gathered():
                if (shares := override_shares(override, plan, coverages[override.table], self._notes)) is not None:
                    classes = np.flatnonzero(shares)
                    rows = np.full(len(classes), self._size)
                    self._entries.append((rows, classes + self._offsets[override.table], shares[classes]))
                    base, total = np.array([(shares * self._totals[override.table]).sum()]), np.array([override.total])
                    self._add_block(describe(override), [override.table], Keys({}, 1), base, total, total)

    def _add_block(self, name: str, tables: list[str], keys: Keys, left: Floats, right: Floats, rhs: Floats) -> Block:
        volume = (abs(left).sum() + abs(right).sum()) / 2
        block = Block(
            name=name,
            tables=tables,
            columns=list(keys.columns),
            start=self._size,
            stop=self._size + keys.size,
            totals=[left.sum(), right.sum()],
            apart=abs(left - right).sum() / (volume or 1),
        )
        self.blocks.append(block)
        self._rhs.append(rhs)
        names = pa.DictionaryArray.from_arrays(np.zeros(keys.size, np.int32), [name])
        self._keys.append(pa.table({TIE_COLUMN: names, **keys.to_arrow()}))
        return block

    def result(self) -> tuple[Any, Floats, pa.Table]:
        rows, classes, values = map(np.concatenate, zip(*self._entries))
        matrix = sp.csr_array((values, (rows.astype(np.int32), classes.astype(np.int32))), (self._size, self._classes))
        keys = pa.concat_tables(self._keys, promote_options="default").unify_dictionaries().combine_chunks()
        return matrix, np.concatenate(self._rhs), keys
