"""Adds up what the parts' tallies give by class. The terms of the objective are wanted only by component."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, taken
from reconciliation.compute.arrays._sparse import add_to_groups
from reconciliation.compute.arrays.keys import narrow
from reconciliation.model.model import Model
from reconciliation.output.validation.reading_back import PartTally
from reconciliation.output.validation.recomputing import Recomputed

_BY_COMPONENT = ("objective", "excess")


class WrittenSums:
    def __init__(self, model: Model, recomputed: Recomputed, has_two_stages: bool) -> None:
        self._model, self._has_two_stages = model, has_two_stages
        self._component, _ = recomputed.components
        self._by_class: dict[str, Floats] = {}
        self._by_component = {name: np.zeros((recomputed.component_count, 2)) for name in _BY_COMPONENT}  # and by stage
        most_rows = max(table.rows for table in model.tables.values())
        self._rows: Ints = np.zeros(model.columns.class_count, np.int32 if most_rows < 2**31 else np.int64)

    def add(self, table: str, tallied: PartTally) -> None:
        columns = self._model.columns
        for measure, classes, by_name in tallied.class_sums:
            self._add_classes(table, measure, columns[columns.measure_names[table][measure]].start + classes, by_name)
        for (name, of_margin), sums in tallied.margin_sums.items():
            self._by_class[name][columns[of_margin]] += sums[:, 0]
            if name == "total":
                self._by_class["magnitude"][columns[of_margin]] += sums[:, 1]

    def _add_classes(self, table: str, measure: int, places: Ints, by_name: Mapping[str, Floats]) -> None:
        for name, sums in by_name.items():
            if name == "rows":
                if measure == 0:  # a further one has no rows of its own
                    self._rows[places] += sums.astype(self._rows.dtype)
            elif name not in _BY_COMPONENT:
                if name not in self._by_class:
                    self._by_class[name] = np.zeros(self._model.columns.width)
                add_to_groups(self._by_class[name], narrow(places), sums)
            elif table in self._model.plan.smoothed_tables:  # whose other rows are judged with their neighbours
                self.add_by_component(name, places, np.where(self._model.class_terms.follows[places], sums, 0))
            else:
                self.add_by_component(name, places, sums)

    def add_by_component(self, name: str, columns: Ints, sums: Floats) -> None:
        """Add some classes' terms, which have their rows' own weights so far."""
        terms = self._model.class_terms
        places = 2 * taken(self._component, columns)
        if self._has_two_stages:
            places += terms.follows[columns]
        add_to_groups(self._by_component[name].ravel(), places, sums * terms.importance[columns])

    def by_class(self, name: str) -> Floats:
        """Give a sum by column of B. It is zero if no part could be read."""
        return self._by_class[name] if name in self._by_class else np.zeros(self._model.columns.width)

    def by_component(self, name: str, is_second_stage: bool = False) -> Floats:
        """Give a weighted sum over the classes that one stage settles."""
        return self._by_component[name][:, int(is_second_stage)]

    def miscounted_rows(self) -> float:
        """Count the rows that the classes have more or fewer than they should."""
        tables, columns = self._model.tables, self._model.columns
        return sum(abs(self._rows[columns[name]] - table.counts).sum() for name, table in tables.items())
