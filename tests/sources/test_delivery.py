"""When a table counts as delivered, and which of its folders a run takes."""

import datetime as dt
import json
import os
import time
from unittest.mock import patch

import pytest

from reconciliation.plan import parse_plan
from reconciliation.sources import delivery
from reconciliation.storage import locate
from tests.support import cli, manifest

pytestmark = pytest.mark.xdist_group("service")
THURSDAY, FRIDAY, MONDAY = dt.date(2027, 2, 25), dt.date(2027, 2, 26), dt.date(2027, 3, 1)


def reason(path, after=0, seen=None):
    """As it is so many seconds from now."""
    plan, now = parse_plan({"tables": {"sku": {"path": str(path)}}}), time.time() + after
    with patch.object(delivery, "time") as clock:
        clock.time.return_value = now
        return delivery.not_ready(
            plan, "sku", None, lambda files: ({} if seen is None else seen).setdefault(files, now)
        )


def test_a_copy_that_keeps_its_old_date_has_only_just_arrived(tmp_path):
    (file := tmp_path / "sku.csv").write_text("sku,units\na,1\n")
    os.utime(file, (0, 0))
    assert "may still be uploading" in reason(file) and reason(file, after=125) is None


def test_an_object_that_came_in_parts_is_timed_from_its_first_sight(cloud):
    folder, seen = locate(cloud.bucket()) / "sku", {}
    (folder / "0.csv").write(b"sku,units\na,1\n")
    assert reason(folder, after=125) is None

    address = {"Bucket": folder.parent.name, "Key": "sku/1.csv"}
    address["UploadId"] = cloud.s3.create_multipart_upload(**address)["UploadId"]
    part = cloud.s3.upload_part(**address, PartNumber=1, Body=b"sku,units\nb,1\n")
    with patch.object(type(folder), "arrived", return_value=1.0):  # the first file is long there
        assert "may still be uploading" in reason(folder)
        assert reason(folder, after=125) is None  # an upload that was given up holds nothing back for good

    cloud.s3.complete_multipart_upload(**address, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]})
    assert "may still be uploading" in reason(folder, 3600, seen)
    assert reason(folder, 3725, seen) is None


def test_each_table_takes_its_newest_folder_within_the_allowed_age(tmp_path):
    for date, table, text in ((THURSDAY, "sku", "sku,units\na,4\nb,6\n"), (FRIDAY, "total", "units\n12\n")):
        (tmp_path / str(date)).mkdir()
        (tmp_path / f"{date}/{table}.csv").write_text(text)
    content = {"tables": {name: {"path": f"{tmp_path}/{{snapshot}}/{name}.csv"} for name in ("sku", "total")}}

    def taken(days):
        plan = parse_plan(content | {"delivery": {"max_age_days": days}})
        dates = {table: delivery.delivered_on(plan, table, MONDAY) for table in plan.tables}
        return list(delivery.missing_tables(plan, MONDAY)), delivery.common_snapshot(plan, MONDAY, dates)

    assert taken(0) == (["sku", "total"], (MONDAY, {}))
    assert taken(3)[0] == ["sku"]
    assert taken(4) == ([], (FRIDAY, {"sku": THURSDAY}))

    (tmp_path / "plan.yaml").write_text(json.dumps(content | {"delivery": {"max_age_days": 4}}))
    assert cli("run", tmp_path / "plan.yaml", "--out", tmp_path / "out")[0] == 0
    assert [manifest(tmp_path / "out")[key] for key in ("snapshot", "stand_ins", "warnings")] == [
        str(FRIDAY),
        {"sku": str(THURSDAY)},
        [],
    ]
