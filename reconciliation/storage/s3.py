"""Storage on S3, or anything that speaks its protocol and honours conditional writes."""

import io
import math
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError, IncompleteReadError, ReadTimeoutError, ResponseStreamingError
from urllib3.exceptions import SSLError

from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.storage.copies import current_copies
from reconciliation.storage.location import Changed, Entry, Location

_IO_THREADS = max(2 * available_cores(), 8)
CLIENT_CONFIG = Config(retries={"mode": "standard", "max_attempts": 10}, max_pool_connections=2 * _IO_THREADS + 48)
MOST_IN_ONE_REQUEST = 2**32  # bytes; S3 refuses more than 5 GB
_COPYING = TransferConfig(multipart_threshold=MOST_IN_ONE_REQUEST, multipart_chunksize=2**28)
_ABSENT = {"404", "NoSuchKey"}
_LOST_RACE = {"PreconditionFailed", "ConditionalRequestConflict"}
_PART_BYTES = 2**27
_BODY_ATTEMPTS = 6
_DELETE_BATCH = 1000

_client: Any = None
_client_lock = threading.Lock()


def use_client(s3_client: Any) -> None:
    """Use this boto3 client from now on; None returns to the default credential chain."""
    global _client
    _client = s3_client


def client() -> Any:
    with _client_lock:
        if _client is None:
            use_client(boto3.Session().client("s3", config=CLIENT_CONFIG))
        return _client


def _code(error: ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


def _listed(action: str, items: str, **options: str) -> Iterator[dict[str, Any]]:
    return filter(None, client().get_paginator(action).paginate(**options).search(items))


class S3(Location):
    is_remote = True

    @property
    def _address(self) -> dict[str, str]:
        bucket, _, key = self.url.removeprefix("s3://").partition("/")
        return {"Bucket": bucket, "Key": key}

    def entry(self) -> Entry | None:
        if not self._address["Key"]:
            return None
        try:
            head = client().head_object(**self._address)
        except ClientError as error:
            if _code(error) in _ABSENT:
                return None
            raise
        return Entry(self.url, head["ContentLength"], int(head["LastModified"].timestamp()), head["ETag"])

    def _pages(self, **options: str) -> Iterator[dict[str, Any]]:
        bucket, key = self._address.values()
        paginator = client().get_paginator("list_objects_v2")
        try:
            yield from paginator.paginate(Bucket=bucket, Prefix=f"{key}/" if key else "", **options)
        except ClientError as error:
            if _code(error) == "NoSuchBucket":
                raise Refused(f"There is no bucket {bucket}, which {self.url} names.") from error
            raise

    def files(self) -> list[Entry]:
        root = f"s3://{self._address['Bucket']}"
        entries = [
            Entry(f"{root}/{item['Key']}", item["Size"], int(item["LastModified"].timestamp()), item["ETag"])
            for page in self._pages()
            for item in page.get("Contents", [])
            if not item["Key"].endswith("/")  # the console's stand-in for a folder
        ]
        return sorted(entries, key=lambda entry: entry.url)

    def children(self) -> list[str]:
        names: set[str] = set()
        for page in self._pages(Delimiter="/"):
            names.update(item["Prefix"][:-1].rpartition("/")[2] for item in page.get("CommonPrefixes", []))
            names.update(item["Key"].rpartition("/")[2] for item in page.get("Contents", []))
        return sorted(names - {""})

    def children_if_allowed(self) -> list[str]:
        try:
            return self.children() if self.url.startswith("s3://") else []  # nothing is above a bucket
        except ClientError as error:
            if _code(error) == "AccessDenied":
                return []
            raise

    def get(self, **options: str) -> tuple[bytes, str]:
        """The body and its ETag. botocore retries a request, but not a body that breaks off."""
        attempt = 0
        while True:
            try:
                reply = client().get_object(**self._address, **options)
                return reply["Body"].read(), reply["ETag"]
            except (IncompleteReadError, ReadTimeoutError, ResponseStreamingError, SSLError):
                if (attempt := attempt + 1) == _BODY_ATTEMPTS:
                    raise
                time.sleep(0.05 * 2**attempt)
            except ClientError as error:
                if "IfMatch" in options and _code(error) in _ABSENT | _LOST_RACE:
                    raise Changed(self.url) from error
                if _code(error) in _ABSENT:
                    raise FileNotFoundError(self.url) from error
                raise

    def read(self) -> bytes:
        return self.get()[0]

    @contextmanager
    def open(self, pinned: Entry | None = None) -> Iterator[Any]:
        import pyarrow as pa

        entry = pinned or self.entry()
        if entry is None:
            raise FileNotFoundError(self.url)
        if pa.io_thread_count() < _IO_THREADS:  # Arrow has 8 on any machine, and they make all the requests
            pa.set_io_thread_count(_IO_THREADS)
        with pa.PythonFile(_Ranges(self, entry), mode="r") as file:
            yield file

    def arrived(self, entry: Entry) -> float | None:
        """An object that came in parts, as its ETag shows, is dated when its upload began."""
        return None if "-" in entry.stamp else entry.modified

    def last_part_arrived(self) -> float:
        bucket, key = self._address.values()
        times = [0.0]
        try:
            for upload in _listed("list_multipart_uploads", "Uploads[]", Bucket=bucket, Prefix=key):
                if not upload["Key"][len(key) :][:1].isalnum():  # or it is a neighbour's with a longer name
                    parts = _listed(
                        "list_parts", "Parts[]", Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"]
                    )
                    times += [upload["Initiated"].timestamp(), *(part["LastModified"].timestamp() for part in parts)]
        except ClientError as error:
            if _code(error) == "NoSuchUpload":  # it has just ended
                return time.time()
            if _code(error) not in ("AccessDenied", "NotImplemented"):
                raise
        return max(times)

    def fingerprint(self, entry: Entry) -> str:
        return "etag:" + entry.stamp.strip('"')

    def write(self, data: bytes) -> None:
        self._upload(io.BytesIO(data))

    @contextmanager
    def writing(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            yield draft
            with draft.open("rb") as file:
                self._upload(file)

    def _upload(self, file: IO[bytes], **condition: str) -> None:
        etag = self._send(file, condition)
        if copies := current_copies():
            copies.keep_written((self.url, etag), file)

    def _send(self, file: IO[bytes], condition: dict[str, str]) -> str:
        """Returns the ETag. boto3's own transfers give none, and take no condition."""
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if size <= MOST_IN_ONE_REQUEST:
            return client().put_object(**self._address, Body=file, **condition)["ETag"]
        started = client().create_multipart_upload(**self._address, ChecksumAlgorithm="CRC32")
        upload, parts, step = self._address | {"UploadId": started["UploadId"]}, [], max(_PART_BYTES, size // 9_999)
        try:
            for number, body in enumerate(iter(lambda: file.read(step), b""), 1):
                sent = client().upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm="CRC32")
                parts.append(
                    {"PartNumber": number} | {key: sent[key] for key in {"ETag", "ChecksumCRC32"} & sent.keys()}
                )
            return client().complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **condition)["ETag"]
        except BaseException:
            with suppress(ClientError):
                client().abort_multipart_upload(**upload)
            raise

    def replace_if(self, expected: bytes | None, data: bytes, flush: bool = True) -> bool:
        try:
            condition = {"IfNoneMatch": "*"}
            if expected is not None:
                current, etag = self.get()
                if current != expected:
                    return False
                condition = {"IfMatch": etag}
            self._upload(io.BytesIO(data), **condition)
        except FileNotFoundError:
            return False
        except ClientError as error:
            if _code(error) in _LOST_RACE | _ABSENT:
                return False
            raise
        return True

    def flush(self) -> None:
        """An object is durable once it is written."""

    def begin_flush(self) -> None:
        pass

    def evict(self) -> None:
        pass

    def move_to(self, target: Location, last: str) -> None:
        def copy(entry: Entry) -> None:
            destination = S3(target.url) / self.relative(entry.url)
            client().copy(S3(entry.url)._address, **destination._address, Config=_COPYING)

        entries = {self.relative(entry.url): entry for entry in self.files()}
        if last not in entries:
            raise FileNotFoundError((self / last).url)
        final = entries.pop(last)
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(copy, entries.values()))
        copy(final)
        self.delete()

    def delete(self) -> None:
        keys = [{"Key": S3(entry.url)._address["Key"]} for entry in filter(None, [self.entry(), *self.files()])]
        for start in range(0, len(keys), _DELETE_BATCH):
            batch = {"Objects": keys[start : start + _DELETE_BATCH], "Quiet": True}
            # A failed key comes back in the reply, not as an exception.
            if errors := client().delete_objects(Bucket=self._address["Bucket"], Delete=batch).get("Errors"):
                raise OSError(f"Could not delete {errors[0]['Key']} in {self.url}: {errors[0].get('Message')}")

    def lock(self) -> AbstractContextManager[None]:
        """S3 has no locks. Runs that share a folder adopt the first solution stored, and so write the same bytes."""
        return nullcontext()

    def free_bytes(self) -> float:
        return math.inf


class _Ranges(io.RawIOBase):
    """Reads one version of an object by ranged requests."""

    def __init__(self, location: S3, entry: Entry) -> None:
        self._location, self._entry, self._position = location, entry, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._entry.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        end = self._entry.size if size < 0 else min(self._position + size, self._entry.size)
        if end <= self._position:
            return b""
        copies, version = current_copies(), (self._entry.url, self._entry.stamp)
        data = copies.read(version, self._position, end, self._fetch) if copies else self._fetch(self._position, end)
        self._position += len(data)
        return data

    def _fetch(self, start: int, end: int) -> bytes:
        return self._location.get(Range=f"bytes={start}-{min(end, self._entry.size) - 1}", IfMatch=self._entry.stamp)[0]
