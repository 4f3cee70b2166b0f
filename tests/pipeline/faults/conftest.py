import pytest

from tests.campaigns.kills import Rehearsal
from tests.pipeline.faults.site import Site, loopback_s3


@pytest.fixture(scope="package")
def s3_server():
    with loopback_s3() as cloud:
        yield cloud


@pytest.fixture
def s3(s3_server):
    yield s3_server
    s3_server.calm()


@pytest.fixture(params=["folder", "s3"])
def storage(request):
    return request.param


@pytest.fixture(scope="package")
def rehearsals():
    return {}


@pytest.fixture
def new_site(storage, s3, tmp_path_factory):
    def make():
        folder = tmp_path_factory.mktemp("site")
        return Site(s3.bucket() if storage == "s3" else folder / "site", folder / "scratch")

    return make


@pytest.fixture
def rehearsal(storage, rehearsals, new_site):
    if storage not in rehearsals:
        rehearsals[storage] = Rehearsal(new_site())
    return rehearsals[storage]


@pytest.fixture
def site(rehearsal, new_site):
    """The old snapshot is published, and the new one waits."""
    return rehearsal.prepare(new_site())
