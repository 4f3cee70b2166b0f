"""The `reconcile` command. Each command imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

from reconciliation.cli import history, releases, running
from reconciliation.cli.terminal import guarded
from reconciliation.version import __version__

app = typer.Typer(
    help="Find the closest non-negative forecasts that add up everywhere.\n\n"
    "Exit status: 0 done; 1 a passing fault; 2 the plan or an input is refused; 3 no result is fit to release.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


for _command in (*running.COMMANDS, *releases.COMMANDS, *history.COMMANDS):
    app.command()(guarded(_command))


def main() -> None:
    app()
