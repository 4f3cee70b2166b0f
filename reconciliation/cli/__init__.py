"""The `reconcile` command. Start at `running.py`; the other commands are in `releases.py` and `history.py`.

Each command imports what it needs when it runs, so that `--help` is quick.
"""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from reconciliation.cli import history, releases, running
from reconciliation.cli.process import tune_process
from reconciliation.cli.terminal import guarded
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.version import __version__

_COMMANDS = {command.__name__: command for command in (*running.COMMANDS, *releases.COMMANDS, *history.COMMANDS)}


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def app(arguments: Sequence[str], prog_name: str | None = None, limits: Limits = DEFAULT_LIMITS) -> None:
    program = typer.Typer(
        help="Find the closest non-negative forecasts that add up everywhere.\n\n"
        "Exit status: 0 done; 1 a passing fault; 2 the plan or an input is refused; 3 no result is fit to release.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    program.callback()(_options)
    # Typer prepares every command that it is given, which takes a while.
    for name in arguments[:1] if arguments and arguments[0] in _COMMANDS else _COMMANDS:
        program.command()(guarded(_COMMANDS[name]))
    program(list(arguments), prog_name=prog_name, obj=limits)


def main() -> None:
    tune_process(sys.argv[1:])
    app(sys.argv[1:])
