"""Replies of S3 that botocore neither retries nor explains."""

import pytest
from botocore.response import StreamingBody
from urllib3.exceptions import SSLError

from reconciliation.errors import Refused
from reconciliation.storage import locate

pytestmark = pytest.mark.xdist_group("service")


def test_a_misspelt_bucket_is_refused(cloud):
    with pytest.raises(Refused, match="no bucket misspelt"):
        locate("s3://misspelt/out").files()


def test_a_body_that_tls_breaks_off_is_read_again(cloud, monkeypatch):
    file = locate(cloud.bucket()) / "file"
    file.write(b"whole")

    def break_once(body, amt=None):
        monkeypatch.setattr(StreamingBody, "read", read)
        raise SSLError("record layer failure")

    read = StreamingBody.read
    monkeypatch.setattr(StreamingBody, "read", break_once)
    assert file.read() == b"whole"
