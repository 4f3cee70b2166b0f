"""Runs the sample through every dependency of the engine, for `make floors`. No request leaves the process."""

import subprocess
import sys
from pathlib import Path

import botocore.session
import pandas as pd
import pyarrow.parquet as pq
import yaml
from botocore.validate import validate_parameters
from deltalake import write_deltalake
from distributed import LocalCluster

from reconciliation import reconcile
from reconciliation.compute.spot import fleet


def command(*arguments: object) -> None:
    """Run `reconcile` with these arguments, and fail if it does."""
    subprocess.run(
        [Path(sys.executable).with_name("reconcile"), *map(str, arguments)], check=True, stdout=subprocess.DEVNULL
    )


def check_aws_requests() -> None:
    """Check that this botocore knows the newest parameters that we send."""
    shape = fleet.Shape(
        {"LaunchTemplateId": "lt-1", "Version": "1"}, {"DeviceName": "/dev/xvda"}, {"spot": ["r7i.large"]}, ["a"]
    )
    requests = {
        ("ec2", "CreateFleet"): fleet.request(shape, "spot", "token", "#!/bin/sh", {"Name": "a"}),
        ("s3", "CompleteMultipartUpload"): {"Bucket": "b", "Key": "k", "UploadId": "u", "IfMatch": "e"},
    }
    for (service, operation), parameters in requests.items():
        model = botocore.session.Session().get_service_model(service).operation_model(operation)
        validate_parameters(parameters, model.input_shape)


def main(folder: Path) -> None:
    check_aws_requests()
    command("sample", folder, "--rows", 20_000, "--snapshots", 5)
    plan = yaml.safe_load((folder / "plan.yaml").read_text()) | {"output": {"base": False}}
    (folder / "plan.yaml").write_text(yaml.safe_dump(plan))
    out = folder / "out"
    command("run", folder / "plan.yaml", "--out", out)
    command("tune", folder / "plan.yaml", "--out", out, "--candidates", 5)
    for table, name in (("monthly_sort", "sorts.xlsx"), ("monthly_family", "families.csv")):
        command("export", out, table, "--out", folder / name)
    write_deltalake(folder / "days", pq.read_table(max(folder.glob("snapshots/*/daily_sort"))))
    command(
        "init",
        folder / "sorts.xlsx",
        folder / "families.csv",
        folder / "days",
        "--value",
        "units",
        "--out",
        folder / "new.yaml",
    )
    plan |= {"weighting": "learned", "output": {"quantiles": [0.1, 0.9], "whole_units": True}}
    with LocalCluster(
        n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", processes=False, protocol="tcp"
    ) as cluster:
        (folder / "dask.yaml").write_text(yaml.safe_dump(plan | {"compute": {"dask": cluster.scheduler_address}}))
        command("run", folder / "dask.yaml", "--out", out)
    frames = {"sku": pd.DataFrame({"sku": ["a", "b"], "units": [1.0, 3.0]}), "all": pd.DataFrame({"units": [5.0]})}
    result = reconcile(frames, weighting="absolute")
    if abs(result.tables["all"]["units"][0] - 14 / 3) > 1e-9:
        sys.exit("`reconcile()` gives a wrong total.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
