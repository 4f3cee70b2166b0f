"""Says what the plan expects of a file's columns."""

from reconciliation.plan import File, Lookup, Plan, Quantities
from reconciliation.plan.files import FLAG_SETTINGS
from reconciliation.sources.periods.headers import is_period_header
from reconciliation.text import fold


class Roles:
    """Answers for a column by its name in the file, before `rename`.

    The anchor is the column that the header is known by: the value, any period of a wide table, or a lookup's key.
    """

    def __init__(self, file: File, plan: Plan) -> None:
        self._renames = {fold(old): new.strip() for old, new in file.rename.items()}
        self._ignored = {fold(name) for name in file.ignore}
        self._mentioned = set(plan.spellings(file))
        self._excluded = {fold(name): set(labels) for name, labels in file.exclude.items()}
        self._numbers = {fold(column) for column in plan.factor_columns(file)}
        self._flags: set[str] = set()
        self.is_lookup = isinstance(file, Lookup)
        self.wide = file.wide if isinstance(file, Quantities) else None
        self.anchor = ""
        if isinstance(file, Lookup):
            self.anchor = file.keys[0]
        if isinstance(file, Quantities):
            self.anchor = plan.value_of(file)
            self._numbers.add(fold(self.anchor))
            for setting, column in file.setting_columns.items():
                if setting in FLAG_SETTINGS:
                    self._flags.add(fold(column))
                else:
                    self._numbers.add(fold(column))

    def renamed(self, name: str) -> str:
        return self._renames.get(fold(name), name.strip())

    def is_period(self, name: str) -> bool:
        """Say whether a column is one of a wide table's periods. One that the plan has another use for is not."""
        if self.wide is None or not name:
            return False
        has_other_use = self.is_mentioned(name) and fold(name) not in self._renames
        if has_other_use or self.is_ignored(name):
            return False
        return is_period_header(self.renamed(name), self.wide)

    def is_anchor(self, name: str) -> bool:
        if self.wide:
            return self.is_period(name)
        return fold(self.renamed(name)) == fold(self.anchor)

    def is_number(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._numbers or self.is_period(name)

    def is_flag(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._flags

    def is_ignored(self, name: str) -> bool:
        return fold(name) in self._ignored or fold(self.renamed(name)) in self._ignored

    def is_mentioned(self, name: str) -> bool:
        """Say whether the plan names this column anywhere."""
        return fold(self.renamed(name)) in self._mentioned

    def excluded(self, name: str) -> set[str]:
        """Return the labels of this column whose rows the plan leaves out."""
        return self._excluded.get(fold(self.renamed(name)), set())
