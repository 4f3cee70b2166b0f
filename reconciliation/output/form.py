"""The form of the reconciled tables: their columns, and the steps that lead from the optimum to them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from reconciliation.data.checks.screen import BoundsTest
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.model.prepared import Prepared
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.output.band import Band
from reconciliation.output.quantiles import Quantiles
from reconciliation.output.step import Caveats, OutputStep
from reconciliation.output.validation.figures import Figures
from reconciliation.output.whole_units.step import WholeUnits
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal
from reconciliation.solvers.passes.answer import Answer
from reconciliation.sources.parts import PinnedTable

KINDS: list[type[OutputStep]] = [Band, Quantiles, WholeUnits]


@dataclass(frozen=True)
class OutputForm:
    dtype: str
    proven_dtype: str  # of the values whose optimality is proven
    keeps_base: bool
    steps: tuple[OutputStep, ...]

    @staticmethod
    def of(plan: Plan) -> "OutputForm":
        steps = tuple(step for step in (kind.of(plan) for kind in KINDS) if step)
        return OutputForm(plan.output.dtype, plan.output.proven_dtype, plan.output.base, steps)

    def with_step(self, step: OutputStep) -> "OutputForm":
        """Put a step in the place of the one of its kind."""
        return replace(self, steps=tuple(step if type(known) is type(step) else known for known in self.steps))

    def bounds_tests(self) -> list[BoundsTest]:
        return [test for step in self.steps for test in step.bounds_tests()]

    def finish(self, answer: Answer, prepared: Prepared, workspace: Workspace) -> Answer:
        for step in self.steps:
            answer = step.finish(answer, prepared, workspace)
        return answer

    def input_columns(self, layout: Layout) -> list[str]:
        return [column for step in self.steps for column in step.input_columns(layout)]

    def replaced_columns(self, layout: Layout) -> list[str]:
        return [column for step in self.steps for column in step.replaced_columns(layout)]

    def added_columns(self, layout: Layout) -> list[str]:
        return [column for step in self.steps for column in step.added_columns(layout)]

    def schema(self, table: PinnedTable, layout: Layout) -> pa.Schema:
        """List the columns as delivered, with the reconciled value in the base's place. The base follows them."""
        kind = pa.type_for_alias(self.dtype)
        columns = {column.name: column.with_name(layout.names[column.name]) for column in table.columns}
        base = [columns[layout.value].with_name(layout.base_name)] if self.keeps_base else []
        columns[layout.value] = pa.field(layout.names[layout.value], kind, nullable=False)
        columns |= {key: pa.field(layout.names[key], kind) for key in self.replaced_columns(layout)}
        added = [pa.field(name, kind, nullable=False) for name in self.added_columns(layout)]
        return pa.schema([*columns.values(), *base, *added])

    def estimated_bytes(self, table: PinnedTable, layout: Layout) -> int:
        """Estimate the size of the reconciled table. Whole numbers are taken to pack to a byte each."""
        kind = table.types[layout.value]
        base = table.rows * (kind.byte_width if pa.types.is_floating(kind) else 1)
        labels = max(sum(file.entry.size for file in table.files) - base, 0)
        values = table.rows * (1 + len(self.added_columns(layout))) * pa.type_for_alias(self.dtype).byte_width
        return labels + values + (base if self.keeps_base else 0)

    def check_names_are_free(self, plan: Plan, layouts: Mapping[str, Layout]) -> Iterator[Refusal]:
        for table, layout in layouts.items():
            if self.keeps_base and plan.column_key(layout.base_name) in layout.names:
                yield Refusal(
                    f"{table} already has a column `{layout.base_name}`, the name under which a release keeps the "
                    "original values. Give it another name with `rename`, and list that under `ignore`."
                )
            for step in self.steps:
                for column in step.added_columns(layout):
                    if plan.column_key(column) in layout.names:
                        yield Refusal(f"{table} already has a column `{column}`, {step.why_taken(layout, column)}")

    def caveats(self, figures: Figures) -> Caveats:
        for step in self.steps:
            if caveats := step.caveats(figures):
                return caveats
        return Caveats()

    def store(self) -> Stored:
        return Stored.joined(step.store() for step in self.steps)

    @staticmethod
    def load(plan: Plan, files: StoredFiles) -> "OutputForm":
        form = OutputForm.of(plan)
        return replace(form, steps=tuple(step.loaded(files) for step in form.steps))
