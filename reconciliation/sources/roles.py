"""Says what the plan expects of a file's columns."""

from reconciliation.plan import File, Lookup, OverrideFile, Plan, Quantities
from reconciliation.plan.files import FLAG_SETTINGS, OVERRIDE_NUMBERS
from reconciliation.sources.periods.headers import is_period_header
from reconciliation.text import fold


class Roles:
    """Answers for a column by its name in the file, before `rename`.

    Under `wide` or `stack`, several columns hold values. They are *stacked*: each cell becomes a row, whose new column
    `stacked_under` has the cell's header. The anchor is the column that the header is known by: any stacked column, or
    else the value, a lookup's key, or the `table` of overrides.
    """

    def __init__(self, file: File, plan: Plan) -> None:
        self._renames = {fold(old): new.strip() for old, new in file.rename.items()}
        self._ignored = {fold(name) for name in file.ignore}
        self._mentioned = set(plan.spellings(file))
        self._excluded = {fold(name): set(labels) for name, labels in file.exclude.items()}
        self._only = {fold(name): set(labels) for name, labels in file.only.items()}
        self._numbers = {fold(column) for column in plan.factor_columns(file)}
        self._flags: set[str] = set()
        self.is_lookup = isinstance(file, Lookup)
        self.wide = file.wide if isinstance(file, Quantities) else None
        self.stacked_under: str | None = next(iter(file.stack), self.wide)
        self.stack = {fold(name): name.strip() for names in file.stack.values() for name in names}
        self.value = plan.value_of(file)
        self.anchor = file.keys[0] if isinstance(file, Lookup) else self.value
        self.has_overrides = isinstance(file, OverrideFile)
        if self.has_overrides:
            self.anchor, self._numbers = "table", set(OVERRIDE_NUMBERS)
        if self.stack:
            self.anchor = next(iter(self.stack.values()))
        if isinstance(file, Quantities):
            self._numbers.add(fold(self.value))
            for setting, column in file.setting_columns.items():
                if setting in FLAG_SETTINGS:
                    self._flags.add(fold(column))
                else:
                    self._numbers.add(fold(column))

    def renamed(self, name: str) -> str:
        return self._renames.get(fold(name), name.strip())

    def is_stacked(self, name: str) -> bool:
        """Say whether a column is under `stack`, or is a period of a wide table that the plan has no other use for."""
        if self.wide is None or not name:
            return fold(self.renamed(name)) in self.stack
        has_other_use = self.is_mentioned(name) and fold(name) not in self._renames
        if has_other_use or self.is_ignored(name):
            return False
        return is_period_header(self.renamed(name), self.wide)

    def stacked_label(self, name: str) -> str:
        """Return the label that the rows of a stacked column get. `stack` decides its spelling."""
        return self.stack.get(fold(self.renamed(name)), self.renamed(name))

    def is_anchor(self, name: str) -> bool:
        if self.stacked_under:
            return self.is_stacked(name)
        return fold(self.renamed(name)) == fold(self.anchor)

    def is_number(self, name: str) -> bool:
        return fold(self.value if self.is_stacked(name) else self.renamed(name)) in self._numbers

    def is_flag(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._flags

    def is_ignored(self, name: str) -> bool:
        return fold(name) in self._ignored or fold(self.renamed(name)) in self._ignored

    def is_mentioned(self, name: str) -> bool:
        """Say whether the plan names this column anywhere."""
        return fold(self.renamed(name)) in self._mentioned

    def is_listed(self, name: str, label: str) -> bool:
        """Say whether `only` or `exclude` names this label of a column. The planner then knows of its rows."""
        key = fold(self.renamed(name))
        return label in self._excluded.get(key, ()) or label in self._only.get(key, ())

    def is_dropped(self, name: str, label: str) -> bool:
        """Say whether the plan leaves out the rows that have this label in a column."""
        key = fold(self.renamed(name))
        return label in self._excluded.get(key, ()) or label not in self._only.get(key, [label])
