"""What the plan expects of a file's columns."""

from reconciliation.plan import File, Lookup, Plan, Quantities, Table
from reconciliation.sources.periods.headers import is_period_header
from reconciliation.text import fold


class Roles:
    """Answers for a column by its name in the file, before `rename`."""

    def __init__(self, file: File, plan: Plan) -> None:
        self._renames = {fold(old): new.strip() for old, new in file.rename.items()}
        self._ignored = {fold(name) for name in file.ignore}
        self._mentioned = set(plan.spellings(file))
        self.is_lookup = isinstance(file, Lookup)
        self.wide = file.wide if isinstance(file, Quantities) else None
        self._excluded = {fold(name): set(labels) for name, labels in file.exclude.items()}
        # The column by which the header is recognised.
        self.anchor = (
            file.keys[0] if isinstance(file, Lookup) else plan.value_of(file) if isinstance(file, Quantities) else ""
        )
        settings = file.setting_columns if isinstance(file, Table) else {}
        self._flags = {fold(column) for setting, column in settings.items() if setting == "fixed"}
        self._numbers = {fold(column) for setting, column in settings.items() if setting != "fixed"}
        self._numbers.update(map(fold, plan.factor_columns(file)))
        if isinstance(file, Quantities):
            self._numbers.add(fold(self.anchor))

    def renamed(self, name: str) -> str:
        return self._renames.get(fold(name), name.strip())

    def is_period(self, name: str) -> bool:
        if self.wide is None or not name or self.is_mentioned(name) and fold(name) not in self._renames:
            return False
        return not self.is_ignored(name) and is_period_header(self.renamed(name), self.wide)

    def is_anchor(self, name: str) -> bool:
        return self.is_period(name) if self.wide else fold(self.renamed(name)) == fold(self.anchor)

    def is_number(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._numbers or self.is_period(name)

    def is_flag(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._flags

    def is_ignored(self, name: str) -> bool:
        return not self._ignored.isdisjoint([fold(name), fold(self.renamed(name))])

    def is_mentioned(self, name: str) -> bool:
        return fold(self.renamed(name)) in self._mentioned

    def excluded(self, name: str) -> set[str]:
        return self._excluded.get(fold(self.renamed(name)), set())
