"""tuning.html: errors by table and horizon, for each set of weights."""

import datetime as dt
from typing import Any

from reconciliation.release.report.page import plain_numbers, render


def tuning_page(
    name: str,
    verdict: str,
    metric: str,
    weights: list[list[str]],
    fit: list[dt.date],
    judged: list[dt.date],
    by_table: Any,
    by_horizon: Any,
) -> str:
    def series(scores: Any, along: str) -> list[dict[str, Any]]:
        return [
            {"name": weights_name, "x": rows[along].tolist(), "y": plain_numbers(rows[metric])}
            for weights_name, rows in scores.groupby("name", sort=False)
        ]

    tables = list(dict.fromkeys(by_table["table"]))
    horizons = [
        series(by_horizon[by_horizon["table"] == table].sort_values("horizon_weeks", kind="stable"), "horizon_weeks")
        for table in tables
    ]
    return render(
        "tuning.html",
        name=name,
        verdict=verdict,
        metric=metric,
        weights=weights,
        fit=fit,
        judged=judged,
        scores={table: by_table[by_table["table"] == table].to_dict("records") for table in tables},
        charts={"metric": metric, "tables": series(by_table, "table"), "horizons": horizons},
    )
