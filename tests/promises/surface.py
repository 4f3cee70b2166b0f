"""Prints a line for each public name of whichever version is imported: `surface.py engine` or `surface.py airflow`."""

import inspect
import sys


def engine():
    from typer import Typer
    from typer.main import get_command

    import reconciliation
    from reconciliation.cli import history, releases, running
    from reconciliation.plan import Plan

    for name in reconciliation.__all__:
        yield name
        if inspect.isfunction(public := getattr(reconciliation, name)):
            for place, argument in enumerate(inspect.signature(public).parameters.values()):
                position = place if argument.kind == argument.POSITIONAL_OR_KEYWORD else ""
                yield f"{name}({argument.name}={argument.default!r}, {position})"
        elif inspect.isclass(public):
            members = {*dir(public), *getattr(public, "__annotations__", ())}
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
    app = Typer()
    for function in (*running.COMMANDS, *releases.COMMANDS, *history.COMMANDS):
        app.command()(function)
    for name, command in get_command(app).commands.items():
        yield from (f"reconcile {name} {option}" for parameter in command.params for option in parameter.opts)
    schema = Plan.model_json_schema()
    for section, content in {"Plan": schema, **schema["$defs"]}.items():
        for key, field in content["properties"].items():
            choices = [choice for kind in field.get("anyOf", [field]) for choice in kind.get("enum", [])]
            yield from (f"plan {section}.{key} {choice}" for choice in ["", *choices])


def airflow():
    from reconciliation_airflow.dags import RELEASE, build_dags
    from reconciliation_airflow.pages import app

    yield RELEASE.name
    yield from (f"route {route.path}" for route in app.routes)
    for place, dag in enumerate(build_dags()):
        yield from (f"dag {place} {dag.dag_id} task {task}" for task in dag.task_ids)
        for name in dag.params:
            choices = dag.params.get_param(name).schema.get("enum", [])
            yield from (f"dag {dag.dag_id} {name} {choice}" for choice in ["", *choices])


print(*(f"has {line}" for line in {"engine": engine, "airflow": airflow}[sys.argv[1]]()), sep="\n")
