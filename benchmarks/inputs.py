"""The benchmarks' inputs other than the plain sample. Each is made on first use."""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.harness import SNAPSHOT, WORK, fresh, sample

LAYOUTS = ("friendly", "shuffled rows", "text SKU ids", "one huge file", "2,000 small files")
_FILE_ROWS = 2**22


def once(name, write):
    if not (WORK / name / "ready").exists():
        write(fresh(name))
        (WORK / name / "ready").touch()
    return WORK / name


def _without_skus(source, folder):
    """Copy a sample but for its SKU table, and return the place for that."""
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("weekly_sku", "ready"))
    return folder / "snapshots" / SNAPSHOT / "weekly_sku"


def _write_layout(name, table, folder):
    """With pyarrow's default encodings, as a team would."""
    folder.mkdir(parents=True)
    if name == "shuffled rows":
        table = table.take(np.random.default_rng(0).permutation(len(table)))
    rows = {"one huge file": len(table), "2,000 small files": -(-len(table) // 2000)}.get(name, _FILE_ROWS)
    for number, start in enumerate(range(0, len(table), rows)):
        part = table.slice(start, rows)
        for at in (0, 1):
            part = part.set_column(at, part.field(at).name, part.column(at).cast(pa.string()))
        if name == "text SKU ids":
            part = part.set_column(2, "sku", pc.binary_join_element_wise("SKU", part["sku"].cast(pa.string()), "-"))
        pq.write_table(part, folder / f"part-{number:05}.parquet")
    (folder / "_SUCCESS").touch()


def layout(name):
    """The friendly layout is sorted, with whole-number ids, in files of four million rows."""

    def write(folder):
        source = sample(40_000_000)
        table = pq.read_table(source / "snapshots" / SNAPSHOT / "weekly_sku", read_dictionary=["family", "group"])
        _write_layout(name, table.unify_dictionaries().combine_chunks(), _without_skus(source, folder))

    return once(f"layout-{LAYOUTS.index(name)}", write)


def _write_with_defaults(table, path):
    pq.write_table(pa.table(dict(zip(table.column_names, table.columns))), path)  # every column may now have nulls


def teams_files(rows):
    """The sample as teams might send it: pyarrow's defaults, SKUs in random groups, and the SKU team 50% apart."""

    def write(folder):
        target = _without_skus(source := sample(rows), folder)
        for path in folder.rglob("*.parquet"):
            _write_with_defaults(pq.read_table(path), path)
        labels, units = [], []
        for path in sorted((source / "snapshots" / SNAPSHOT / "weekly_sku").glob("*.parquet")):
            table = pq.read_table(path)
            weeks = table["week"].unique()
            labels.append(table.select(["family", "group"]).take(np.arange(0, len(table), len(weeks))))
            units.append(table["units"].to_numpy().reshape(-1, len(weeks)))
        labels, units = pa.concat_tables(labels).combine_chunks(), np.concatenate(units)
        order, step = np.random.default_rng(0).permutation(len(units)), _FILE_ROWS // len(weeks)
        target.mkdir()
        for number, start in enumerate(range(0, len(order), step)):
            skus = order[start : start + step]
            table = labels.take(np.repeat(skus, len(weeks)))
            table = table.append_column("sku", [np.repeat(1_000_000 + start + np.arange(len(skus)), len(weeks))])
            table = table.append_column("week", weeks.take(np.tile(np.arange(len(weeks)), len(skus))))
            table = table.append_column("units", [units[skus].ravel() * np.float32(1.5)])
            _write_with_defaults(table, target / f"part-{number:05}.parquet")
        (target / "_SUCCESS").touch()

    return once(f"teams-{rows}", write)


def three_rows():
    def write(folder):
        folder.mkdir()
        (folder / "sku.csv").write_text("sku,units\nkite,1\nyoyo,3\n")
        (folder / "total.csv").write_text("units\n8\n")
        (folder / "plan.yaml").write_text("tables: {sku: {path: sku.csv}, total: {path: total.csv}}")

    return once("three-rows", write)


def large_catalog():
    """Thirty million SKUs that get their group from a lookup."""
    return once("catalog", _write_catalog)


def _write_catalog(folder):
    random = np.random.default_rng(0)
    for name in ("catalog", "sku"):
        (folder / name).mkdir(parents=True)
    totals = np.zeros(200)
    for number in range(30):
        ids = pc.binary_join_element_wise("SKU", pa.array(np.arange(10**6) + (100 + number) * 10**6).cast("string"), "")
        groups, units = random.integers(200, size=len(ids)), random.lognormal(0, 1, len(ids))
        totals += np.bincount(groups, units)
        pq.write_table(pa.table({"sku": ids, "group": groups}), folder / f"catalog/{number:02}.parquet")
        pq.write_table(pa.table({"sku": ids, "units": units}), folder / f"sku/{number:02}.parquet")
    pq.write_table(pa.table({"group": np.arange(200), "units": totals * 0.9}), folder / "group.parquet")
    tables = "tables: {sku: {path: sku}, group: {path: group.parquet, importance: 1e6}}"
    (folder / "plan.yaml").write_text(f"{tables}\nlookups: [{{path: catalog, key: sku}}]")


def export(name, rows):
    """The sample's SKU table as a CSV file or a workbook, with units of two decimals, and a plan of it alone."""

    def write(folder):
        folder.mkdir()
        table = pq.read_table(sample(rows + 200_000) / "snapshots" / SNAPSHOT / "weekly_sku")[:rows]
        table = table.set_column(4, "units", pc.round(table["units"].cast(pa.float64()), 2))
        table = table.cast(
            pa.schema({"family": "string", "group": "string", "sku": "int64", "week": "date32", "units": "double"})
        )
        if name.endswith(".csv"):
            table.to_pandas().to_csv(folder / name, index=False)
        else:
            table.to_pandas().to_excel(folder / name, index=False)
        (folder / "plan.yaml").write_text(f"tables: {{sku: {{path: {name}}}}}")

    return once(name, write)


def many_tables(count):
    """Teams that take turns at six grains, each with the same demand of 2,000 SKUs in half a year, 10% off."""

    def write(folder):
        random, days = np.random.default_rng(0), pd.date_range("2027-02-01", "2027-08-01")
        demand = pd.DataFrame({"sku": range(2000), "rate": random.lognormal(1, 1, 2000)})
        demand = demand.assign(group=demand["sku"] // 10, family=demand["sku"] // 200)
        demand = demand.merge(pd.DataFrame({"date": days}), how="cross")
        demand["week"] = demand["date"] - pd.to_timedelta(demand["date"].dt.weekday, "D")
        demand["month"] = demand["date"].dt.strftime("%Y-%m")
        labels = ["family", "group", "sku"]
        grains = [(3, "week"), (2, "date"), (2, "week"), (2, "month"), (1, "date"), (1, "month")]
        sums = [demand.groupby([*labels[:depth], time], as_index=False)["rate"].sum() for depth, time in grains]
        folder.mkdir()
        for number in range(count):
            rows = sums[number % len(sums)]
            units = rows["rate"] * random.lognormal(0, 0.1, len(rows))
            rows.drop(columns="rate").assign(units=units).to_parquet(folder / f"{number}.parquet", index=False)
        tables = "".join(f"  team{number}: {{path: {number}.parquet}}\n" for number in range(count))
        (folder / "plan.yaml").write_text(f"tables:\n{tables}")

    return once(f"tables-{count}", write)
