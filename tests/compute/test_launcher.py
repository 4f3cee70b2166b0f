"""The spot launcher against EC2's answers, without Airflow."""

import sys
import time
from dataclasses import replace

import pytest
from botocore.exceptions import ClientError

from reconciliation.compute.spot import InstanceFailed, Job, NoCapacity, terminate_owned
from reconciliation.compute.spot.instances import Patience
from reconciliation.errors import Refused
from reconciliation.plan import Spot
from reconciliation.storage import locate
from tests.support.cloud import Host, ec2_error, fleet_errors
from tests.support.stack import allows

pytestmark = pytest.mark.xdist_group("service")
GIB = 2**30
MARKET = "TargetCapacitySpecification.DefaultTargetCapacityType"


@pytest.fixture
def job(cloud):
    return Job(cloud.ec2, f"{cloud.bucket()}/out/runs/run", "solve", "owner")


def start(job, cloud, memory=GIB, disk=0, **settings):
    return job.start(Spot(**cloud.spot(**settings)), memory, disk)


def answer(cloud, action, *responses):
    """Answer the next calls of this action in moto's place."""
    queue = list(responses)
    cloud.before = lambda called, request: queue.pop(0) if called == action and queue else None


def test_asks_for_the_types_that_are_large_enough_in_every_subnet(job, cloud):
    instance = start(job, cloud, 100 * GIB, 500 * GIB, instance_types=["r7i.large", "r7i.4xlarge", "r7i.8xlarge"])

    (sent,) = cloud.fleet_requests
    overrides = [key.removesuffix("InstanceType") for key in sent if key.endswith(".InstanceType")]
    assert {(sent[f"{prefix}InstanceType"], sent[f"{prefix}SubnetId"]) for prefix in overrides} == {
        (kind, subnet) for kind in ("r7i.4xlarge", "r7i.8xlarge") for subnet in cloud.subnets
    }
    assert {value for key, value in sent.items() if key.endswith("VolumeSize")} == {"516"}
    assert (sent["Type"], sent[MARKET]) == ("instant", "spot")
    assert sent["SpotOptions.AllocationStrategy"] == "price-capacity-optimized"
    assert "dummy-secret" not in cloud.user_data(instance)
    assert terminate_owned(cloud.ec2, "another owner") == []
    assert terminate_owned(cloud.ec2, "owner") == [instance]
    assert cloud.running() == []


def sent_for_each_pool(cloud, field):
    return sorted(value for key, value in cloud.fleet_requests[-1].items() if key.endswith(field))


def test_asks_for_each_type_once_in_each_zone(job, cloud):
    (roomy,) = cloud.ec2.describe_subnets(SubnetIds=cloud.subnets[:1])["Subnets"]
    small = cloud.ec2.create_subnet(
        VpcId=roomy["VpcId"], AvailabilityZone=roomy["AvailabilityZone"], CidrBlock="172.31.255.0/28"
    )["Subnet"]
    start(job, cloud, subnets=[small["SubnetId"], *cloud.subnets * 2], instance_types=["r7i.large"] * 2)
    job.stop()
    assert sent_for_each_pool(cloud, ".SubnetId") == sorted(cloud.subnets)


def test_a_role_that_may_not_describe_subnets_takes_them_as_listed(job, cloud):
    answer(cloud, "DescribeSubnets", ec2_error("UnauthorizedOperation"))
    start(job, cloud)
    job.stop()
    assert sent_for_each_pool(cloud, ".SubnetId") == sorted(cloud.subnets)


def test_the_stack_allows_airflow_every_call_to_ec2(job, cloud):
    called = set()
    cloud.before = lambda action, request: called.add(request.form.get("Action"))
    start(job, cloud)
    job.ending()
    job.stop()
    assert {"CreateFleet", "TerminateInstances"} < called
    assert [action for action in called if action and not allows("AirflowRole", f"ec2:{action}")] == []


@pytest.mark.parametrize("out", ["out", "out/plans/eu", "out/plans/releases", "out/europe"])
def test_the_stack_lets_an_instance_change_run_folders_only(out):
    assert allows("InstanceRole", "s3:PutObject", f"{out}/runs/id/release/tables/releases/part-0.parquet")
    for key in ("latest.json", "releases/id/manifest.json", "releases/id/tables/runs/part-0.parquet", "scores/a.json"):
        assert not allows("InstanceRole", "s3:PutObject", f"{out}/{key}")
        assert not allows("InstanceRole", "s3:DeleteObject", f"{out}/{key}")


def test_refuses_a_set_up_that_cannot_work(job, cloud):
    with pytest.raises(Refused, match=r"64\.0 GiB of memory.*r7i\.large"):
        start(job, cloud, 64 * GIB)
    with pytest.raises(Refused, match="shutdown behaviour"):
        start(job, cloud, launch_template=cloud.launch_template())
    with pytest.raises(Refused, match="InvalidLaunchTemplateName"):
        start(job, cloud, launch_template="misspelt")
    answer(cloud, "CreateFleet", fleet_errors("InvalidSubnetID.NotFound"))
    with pytest.raises(Refused, match="InvalidSubnetID"):
        start(job, cloud)
    assert cloud.running() == []


@pytest.mark.parametrize("code", ["InsufficientInstanceCapacity", "MaxSpotInstanceCountExceeded"])
def test_no_capacity_is_a_passing_fault_and_the_next_try_has_a_new_token(job, cloud, code):
    answer(cloud, "CreateFleet", fleet_errors(code, "InvalidFleetConfiguration"))
    with pytest.raises(NoCapacity, match=code):
        start(job, cloud)
    assert cloud.running() == []

    assert [start(job, cloud)] == cloud.running()
    assert len({sent["ClientToken"] for sent in cloud.fleet_requests}) == 2


def test_falls_back_to_on_demand_when_asked(job, cloud):
    answer(cloud, "CreateFleet", fleet_errors("UnfulfillableCapacity"))
    assert [start(job, cloud, on_demand_fallback=True)] == cloud.running()
    assert [sent[MARKET] for sent in cloud.fleet_requests] == ["spot", "on-demand"]


def test_a_lost_reply_leads_to_no_second_instance(job, cloud):
    cloud.after = lambda action, request: ec2_error("Lost") if action == "CreateFleet" else None
    with pytest.raises(ClientError):
        start(job, cloud)
    assert [start(job, cloud)] == cloud.running()
    assert len(cloud.fleet_requests) == 1


def test_a_request_of_unknown_fate_is_sent_again_unchanged(job, cloud):
    answer(cloud, "CreateFleet", ec2_error("Lost"))
    with pytest.raises(ClientError):
        start(job, cloud)
    start(job, cloud)
    first, second = cloud.fleet_requests
    assert first == second


def test_an_instance_that_ec2_does_not_list_yet_is_neither_lost_nor_left_running(job, cloud):
    start(job, cloud)
    answer(cloud, "DescribeInstances", ec2_error("InvalidInstanceID.NotFound"))
    assert job.ending() is None
    answer(cloud, "TerminateInstances", ec2_error("InvalidInstanceID.NotFound"))
    job.stop()
    assert cloud.running() == []
    assert job.ending() == "gone"


def test_gives_up_after_too_many_interruptions(job, cloud):
    for _ in range(2):
        cloud.take_back(start(job, cloud, max_interruptions=1))
        assert job.ending() == "interrupted"
        assert job.finish("interrupted") is False
    with pytest.raises(InstanceFailed, match="2 times"):
        start(job, cloud, max_interruptions=1)
    assert cloud.running() == []


def test_an_instance_runs_only_the_code_that_was_shipped_and_always_powers_off(job, cloud, tmp_path):
    instance = start(job, cloud, deadline_minutes=90.5)
    (code,) = (entry.url for entry in locate(job.run).files() if entry.url.endswith("code.zip"))
    locate(code).write(b"other code")

    host = Host(cloud, tmp_path)
    assert host.boot(instance).wait(60) != 0
    assert host.calls(instance, "shutdown") == ["-h +91", "-h now"]
    assert host.calls(instance, "aws") == [f"s3 cp setup.log {locate(code).parent}/log.txt"]
    assert "did NOT match" in next(tmp_path.rglob("setup.log")).read_text()


def test_a_path_reaches_the_instance_as_text_and_a_refusal_comes_back(cloud, host, tmp_path):
    job = Job(cloud.ec2, f"{cloud.bucket()}/out/it's $(touch {tmp_path}/ran); `x`/runs/run", "solve", "owner")
    start(job, cloud)
    deadline = time.monotonic() + 60
    while not (ending := job.ending()) and time.monotonic() < deadline:
        time.sleep(0.2)

    assert job.output()[0].endswith(f"solve {job.run}")
    with pytest.raises(Refused):
        job.finish(ending)
    assert not (tmp_path / "ran").exists()
    assert cloud.running() == []


def test_an_instance_that_ec2_has_forgotten_is_gone_although_it_may_not_be_terminated(job, cloud):
    cloud.take_back(start(job, cloud))
    job = replace(job, patience=Patience(listed_within_seconds=0))
    forgotten = {"TerminateInstances": "UnauthorizedOperation", "DescribeInstances": "InvalidInstanceID.NotFound"}
    cloud.before = lambda action, request: ec2_error(forgotten[action]) if "InstanceId.1" in request.form else None
    with pytest.raises(InstanceFailed, match="went away"):
        job.finish(job.ending())
    assert [start(job, cloud)] == cloud.running()


def test_a_running_instance_that_may_not_be_terminated_is_not_taken_for_gone(job, cloud):
    start(job, cloud)
    job = replace(job, patience=Patience(terminate_pauses=(0,)))
    answer(cloud, "TerminateInstances", *[ec2_error("UnauthorizedOperation")] * 3)
    with pytest.raises(ClientError, match="UnauthorizedOperation"):
        job.stop()
    job.stop()  # as when a new instance's tag takes a moment to count
    assert cloud.running() == []


@pytest.mark.parametrize(
    ("code", "failure", "remedy"),
    [
        ("Client.InvalidKMSKey.InvalidState", Refused, "VolumeKeyArn"),
        ("Client.VolumeLimitExceeded", InstanceFailed, ""),
    ],
)
def test_ec2s_reason_for_ending_an_instance_is_passed_on(job, cloud, code, failure, remedy):
    cloud.take_back(start(job, cloud), code, "No")
    with pytest.raises(failure, match=f"{code}: No.*{remedy}"):
        job.finish(job.ending())


def test_the_installs_at_boot_are_tried_again(job, cloud, tmp_path):
    instance, host = start(job, cloud, python=None), Host(cloud, tmp_path)
    # Stands for the image's Python, and for the one in its environment. Only its third install succeeds.
    fake = f"""#!/bin/sh
    [ "$2" != venv ] || {{ mkdir -p venv/bin; cp "$0" venv/bin/python; exit; }}
    [ "$2" != pip ] || {{ echo >> {tmp_path}/installs; [ $(wc -l < {tmp_path}/installs) = 3 ]; exit; }}
    exec {sys.executable} "$@"
    """
    assert host.boot(instance, {f"python3.{sys.version_info.minor}": fake}).wait(60) == 0
    assert (host.calls(instance, "sleep"), job.ending()) == (["2", "10"], "exited")


def test_the_compiler_has_a_home_for_its_cache(job, cloud, tmp_path):
    # Stands for a Python that cannot load the caller's kernels, and for the one that builds them again.
    python = tmp_path / "python"
    python.write_text(f"""#!/bin/sh
    case "$*" in
        *arrays.grouping) exit 1 ;;
        "-m venv tools") mkdir -p tools/bin; cp "$0" tools/bin/python ;;
        *compiler.py) mkdir "${{HOME:?}}/.cache" ;;
        *"pip install"* | *spot.agent*) ;;
        *) exec {sys.executable} "$@" ;;
    esac
    """)
    python.chmod(0o755)
    assert Host(cloud, tmp_path).boot(start(job, cloud, python=str(python))).wait(60) == 0
    job.stop()
    assert len(list(tmp_path.rglob(".cache"))) == 1
