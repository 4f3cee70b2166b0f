"""Commands on stored releases."""

import json
import sys
from collections.abc import Callable
from typing import Annotated

from typer import Argument, Context, Option

from reconciliation.cli.terminal import say
from reconciliation.errors import NoResult, Refused
from reconciliation.text import aligned, counted

Out = Annotated[str, Argument(metavar="DIR", help="The output folder.")]
ReleasePath = Annotated[
    str, Argument(metavar="RELEASE", help="A release's folder, DIR/NAME, DIR/previous, or DIR for its current one.")
]
Table = Annotated[str, Argument(help="The table's name in the plan.")]
Where = Annotated[
    list[str] | None, Option(metavar="COLUMN=LABEL", help="Keep matching rows. Repeat it for more columns or labels.")
]


def _conditions(where: list[str] | None) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for condition in where or []:
        column, equals, label = condition.partition("=")
        if not equals:
            raise Refused(f"--where takes COLUMN=LABEL, not {column!r}.")
        conditions.setdefault(column, []).append(label)
    return conditions


def releases(out: Out) -> None:
    """List the releases, newest first."""
    from reconciliation.release.store import Store

    store = Store(out)
    states, names = store.states(), store.names.all()
    rows = [["release", "state", "snapshot", "created (UTC)", "rows", "name" if names else ""]]
    for release in store.releases():
        manifest = release.manifest
        size = sum(table.rows for table in manifest.tables.values())
        created = manifest.created[:19].replace("T", " ")
        state, called = states.get(release.id, "trial"), [named.name for named in names if named.release == release.id]
        rows.append([release.id, state, manifest.snapshot or "-", created, f"{size:,}", ", ".join(called)])
    say("\n".join(aligned(rows, 4)) if len(rows) > 1 else f"{store.out} has no releases.")


def show(release: ReleasePath) -> None:
    """Print a release's ties, tables and checks, and where it is."""
    from reconciliation.release.files import REPORT
    from reconciliation.release.report import summary
    from reconciliation.release.store import open_release

    opened = open_release(release)
    opened.refuse_if_damaged()
    say(f"{summary.whole(opened.manifest)}\n\nRelease  {opened.folder}\nReport   {opened.folder / REPORT}")


def rollback(
    out: Out,
    to: Annotated[str | None, Option(metavar="RELEASE", help="An id or a name. By default, `previous`.")] = None,
) -> None:
    """Point latest.json at another release."""
    from reconciliation.release.store import Store

    say(f"The current release is {Store(out).rollback(to).id}.")


def prune(
    out: Out,
    days: Annotated[float, Option(min=0, help="Remove only what is untouched for so many days.")] = 14,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would go, and remove nothing.")] = False,
    forget: Annotated[
        list[str] | None, Option(metavar="NAME", help="First take this name from its release. Repeat it for more.")
    ] = None,
) -> None:
    """Remove old trials and abandoned work. Releases that were published, or have a name, stay."""
    from reconciliation.release.store import Store

    removed = Store(out).prune(days, dry_run, forget or [])
    for name in forget or []:
        say(f"{'Would forget' if dry_run else 'Forgot'} the name {name}.")
    say("\n".join(f"{'Would remove' if dry_run else 'Removed'} {folder}" for folder in removed) or "Nothing to remove.")


def verify(release: ReleasePath) -> None:
    """Check a release's files against its manifest."""
    from reconciliation.release.store import open_release

    opened = open_release(release)
    if faults := opened.faults():
        lines = [f"Release {opened.id} is damaged:", *(f"  {fault}" for fault in faults[:20])]
        raise NoResult("\n".join([*lines, "Run its plan and snapshot again to mend it, or restore it from a copy."]))
    say(f"Release {opened.id} is whole: {counted(len(opened.manifest.files), 'file')} match the manifest.")


def explain(
    release: ReleasePath, table: Table, where: Where = None, limit: Annotated[int, Option(min=1, help="Rows.")] = 5
) -> None:
    """Say why some rows changed as they did."""
    from reconciliation.release.explain import explain_rows
    from reconciliation.release.reading import Opened

    say(explain_rows(Opened(release), table, _conditions(where), limit))


def diff(
    context: Context,
    old: ReleasePath,
    new: ReleasePath,
    limit: Annotated[int, Option(min=1, help="Rows for each table.")] = 5,
) -> None:
    """Compare two releases, row by row."""
    from reconciliation.release.diff import diff_releases
    from reconciliation.release.reading import Opened

    say(diff_releases(Opened(old, context.obj), Opened(new, context.obj), limit, context.obj))


def compare(
    context: Context,
    out: Out,
    called: Annotated[list[str], Argument(metavar="RELEASE...", help="Ids, names, `current` or `previous`.")],
    table: Annotated[str, Option(metavar="NAME", help="The table's name in the plan.")],
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="A column or a period. Repeat it for more.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print a list of rows.")] = False,
) -> None:
    """Put a table's totals in several releases side by side."""
    from reconciliation.release.compare import compare_releases
    from reconciliation.release.reading import Opened
    from reconciliation.release.store import Store

    opened = {}
    for name in called:
        release = Store(out).called(name)
        release.refuse_if_damaged()
        opened[name] = Opened(release.folder, context.obj)
    comparison = compare_releases(opened, table, by or [])
    say(json.dumps(comparison.rows()) if as_json else "\n".join(comparison.lines()))
    for note in comparison.notes:
        say(f"Note: {note}", sys.stderr)


def export(
    release: ReleasePath,
    table: Table,
    out: Annotated[str, Option(metavar="FILE", help="A .csv or .xlsx file.")],
    where: Where = None,
) -> None:
    """Write a table, or a slice of it, for a spreadsheet."""
    from reconciliation.release.export import export_rows
    from reconciliation.release.reading import Opened

    say(f"Wrote {counted(export_rows(Opened(release), table, _conditions(where), out), 'row')} to {out}.")


COMMANDS: list[Callable[..., None]] = [releases, show, rollback, prune, verify, explain, diff, compare, export]
